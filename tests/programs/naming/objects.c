#define _GNU_SOURCE
#include <stddef.h>

#include "interrupt.h"

#define TWICE(mutex)                                                             \
    (pthread_mutex_lock(mutex), pthread_mutex_unlock(mutex), PAUSE(first), \
     pthread_mutex_lock(mutex), pthread_mutex_unlock(mutex))

struct cart { int items; pthread_mutex_t lock; };
struct shop { long id; struct cart *cart; struct cart tills[5]; };
struct item { char label[24]; int refcount; long stock; };

static struct cart *current;

NOINLINE static void take(pthread_mutex_t *mutex) { pthread_mutex_lock(mutex); }
NOINLINE static void drop(pthread_mutex_t *mutex) { pthread_mutex_unlock(mutex); }

/* lock: cart->lock */
NOINLINE void case_field(struct cart *cart, int first) { TWICE(&cart->lock); }

/* lock: shop->cart->lock */
NOINLINE void case_pointer(struct shop *shop, int first) { TWICE(&shop->cart->lock); }

/* lock: shop->tills[].lock */
NOINLINE void case_element(struct shop *shop, long till, int first) { TWICE(&shop->tills[till].lock); }

/* lock: current->lock */
NOINLINE void case_global(int unused, int first) { TWICE(&current->lock); }

/* lock: basket->lock */
NOINLINE void case_helper(struct cart *basket, int first) {
    take(&basket->lock), drop(&basket->lock), PAUSE(first), take(&basket->lock), drop(&basket->lock);
}

/* data: item->refcount */
NOINLINE void case_atomic(struct item *item, int first) {
    int count = __atomic_load_n(&item->refcount, __ATOMIC_SEQ_CST);
    PAUSE(first);
    __atomic_store_n(&item->refcount, count + 1, __ATOMIC_SEQ_CST);
}

/* Nothing here has a type, so the code that allocated it must tell.
 * data: spare->stock */
NOINLINE void case_untyped(void *bytes, int first) {
    long seen = *(long *)((char *)bytes + offsetof(struct item, stock));
    PAUSE(first);
    *(long *)((char *)bytes + offsetof(struct item, stock)) = seen + 1;
}

struct all { struct cart *carts[2]; struct shop *shop; struct item *item; void *spare; };

static void *intrude(void *argument) {
    struct all *all = argument;
    pthread_setname_np(pthread_self(), "checkout");
    INTERRUPT(case_field, all->carts[0]);
    INTERRUPT(case_pointer, all->shop);
    INTERRUPT(case_element, all->shop, 3);
    INTERRUPT(case_global, 0);
    INTERRUPT(case_helper, all->carts[1]);
    INTERRUPT(case_atomic, all->item);
    INTERRUPT(case_untyped, all->spare);
    return NULL;
}

NOINLINE static void *zeroed(size_t size) { return calloc(1, size); }

int main(void) {
    struct cart on_stack = {0};
    struct item item = {0};
    struct item *spare = zeroed(sizeof *spare);
    struct all all = {{&on_stack, zeroed(sizeof on_stack)}, zeroed(sizeof *all.shop), &item, spare};
    all.shop->cart = zeroed(sizeof on_stack);
    current = zeroed(sizeof on_stack);
    pthread_t thread;
    pthread_create(&thread, NULL, intrude, &all);
    case_field(all.carts[0], 1);
    case_pointer(all.shop, 1);
    case_element(all.shop, 3, 1);
    case_global(0, 1);
    case_helper(all.carts[1], 1);
    case_atomic(&item, 1);
    case_untyped(spare, 1);
    return pthread_join(thread, NULL);
}

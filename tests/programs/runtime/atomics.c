/* The runtime carries atomic operations out, so each must give what plain arithmetic does. */
#include <assert.h>
#include <pthread.h>

#include "steps.h"

#define ORDER __ATOMIC_SEQ_CST
#define STEP(call, next)                                                                           \
    assert(call == model);                                                                         \
    model = next;                                                                                  \
    assert(__atomic_load_n(&value, ORDER) == model)
#define EXERCISE(type)                                                                             \
    do {                                                                                           \
        static type value;                                                                         \
        type model = (type)-3, operand = (type)-1 / 3, expected = 1;                               \
        __atomic_store_n(&value, model, __ATOMIC_RELAXED);                                         \
        STEP(__atomic_fetch_add(&value, operand, ORDER), model + operand);                         \
        STEP(__atomic_fetch_sub(&value, 90, ORDER), model - 90);                                   \
        STEP(__atomic_fetch_or(&value, 6, ORDER), model | 6);                                      \
        STEP(__atomic_fetch_and(&value, operand, ORDER), model & operand);                         \
        STEP(__atomic_fetch_nand(&value, 15, ORDER), ~(model & 15));                               \
        STEP(__atomic_fetch_xor(&value, operand, ORDER), model ^ operand);                         \
        STEP(__atomic_exchange_n(&value, operand, ORDER), operand);                                \
        STEP(__sync_val_compare_and_swap(&value, operand, (type)-9), (type)-9);                    \
        assert(!__atomic_compare_exchange_n(&value, &expected, 2, 0, ORDER, ORDER));               \
        assert(expected == model);                                                                 \
        assert(__atomic_compare_exchange_n(&value, &expected, 2, 0, ORDER, ORDER) && value == 2);  \
    } while (0)

NOINLINE void exercise(void) {
    EXERCISE(unsigned char);
    EXERCISE(unsigned short);
    EXERCISE(unsigned);
    EXERCISE(unsigned long);
    EXERCISE(unsigned __int128);
    __atomic_thread_fence(ORDER);
    __atomic_signal_fence(ORDER);
}

int main(void) { exercise(); }

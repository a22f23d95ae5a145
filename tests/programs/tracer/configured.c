/* What a config or atomsan.h can describe: regions, own locks, accesses, and things to ignore. */
#include <atomsan.h>

#include "cases.h"

#define ACTION(name, ...) NOINLINE static void name(void) { __VA_ARGS__; NO_TAIL_CALL(); }
#define AROUND(name, own, others) NOINLINE void name(void) { own(); intrude(others); own(); NO_TAIL_CALL(); }

static volatile int calls, tables[2];
int own_lock;
pthread_mutex_t log_mutex = PTHREAD_MUTEX_INITIALIZER, wrapped = PTHREAD_MUTEX_INITIALIZER;

NOINLINE void bug_region_begin(void) { calls += 1; }
NOINLINE void ok_region_begin(void) { calls += 2; }
NOINLINE void region_end(void) { calls += 3; }

NOINLINE void spin_lock(int *word) { while (__atomic_exchange_n(word, 1, __ATOMIC_ACQUIRE)) {} }
NOINLINE void spin_unlock(int *word) { __atomic_fetch_and(word, 0, __ATOMIC_RELEASE); }
NOINLINE void wrapper_lock(pthread_mutex_t *mutex) { pthread_mutex_lock(mutex); }
NOINLINE void wrapper_unlock(pthread_mutex_t *mutex) { pthread_mutex_unlock(mutex); }
ACTION(spinning, spin_lock(&own_lock); spin_unlock(&own_lock))
ACTION(wrapping, wrapper_lock(&wrapped); wrapper_unlock(&wrapped))
AROUND(bug_own_lock, spinning, spinning)
AROUND(bug_wrapped_lock, wrapping, wrapping)

/* The other thread asks for the lock inside the transaction, and gets it afterwards. */
ACTION(announcing, step_post(2); spinning())
NOINLINE void ok_own_lock(void) {
    spin_lock(&own_lock);
    begin_intrusion(announcing);
    step_wait(2);
    spin_unlock(&own_lock);
}

NOINLINE int map_get(int key, volatile int *table) { return *table + key; }
NOINLINE void map_put(int key, volatile int *table) { *table = key; }
ACTION(getting, map_get(1, &tables[0]))
ACTION(putting, map_put(2, &tables[0]))
ACTION(putting_elsewhere, map_put(1, &tables[1]))
AROUND(bug_access, getting, putting)
AROUND(ok_two_readers, getting, getting)
AROUND(ok_other_object, getting, putting_elsewhere)

NOINLINE void log_line(void) { deep(touch); }
ACTION(logging, pthread_mutex_lock(&log_mutex); pthread_mutex_unlock(&log_mutex))
AROUND(ok_ignored_function, log_line, touch)
AROUND(ok_ignored_object, logging, logging)
NOINLINE void bug_after_ignored_function(void) {
    log_line();
    touch();
    touch_again();
}

ATOMSAN_ATOMIC void bug_attribute(void) {
    touch();
    touch_again();
}
NOINLINE void bug_marks(void) {
    ATOMSAN_BEGIN();
    touch();
    touch_again();
    ATOMSAN_END();
}
NOINLINE void ok_marks(void) {
    ATOMSAN_BEGIN();
    touch();
    ATOMSAN_END();
    touch_again();
}

int main(void) {
    start_intruder();
    region_end();
    bug_region_begin();
    touch();
    touch_again();
    region_end();
    ok_region_begin();
    touch();
    region_end();
    touch_again();
    ok_own_lock();
    end_intrusion();
    void (*cases[])(void) = {bug_own_lock, bug_wrapped_lock, bug_access, ok_two_readers, ok_other_object,
                             ok_ignored_function, ok_ignored_object, bug_after_ignored_function,
                             bug_attribute, bug_marks, ok_marks};
    for (unsigned i = 0; i < sizeof cases / sizeof *cases; i++) cases[i]();
    return 0;
}

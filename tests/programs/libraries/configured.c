/* The program's own locks and wait, which only the config can tell from data. */
#include <linux/futex.h>
#include <sys/syscall.h>

#include "twins.h"

#ifdef UNSEEN
#define LOCK_CODE __attribute__((no_sanitize("thread"))) NOINLINE
#else
#define LOCK_CODE NOINLINE
#endif

/* 0 is free, 1 is held, and 2 is held with waiters. */
static int word, readers, sequence;

LOCK_CODE void enter(int *lock) {
    if (__sync_val_compare_and_swap(lock, 0, 1) != 0)
        while (__atomic_exchange_n(lock, 2, __ATOMIC_ACQUIRE)) syscall(SYS_futex, lock, FUTEX_WAIT_PRIVATE, 2, 0);
}
LOCK_CODE void leave(int *lock) {
    if (__atomic_exchange_n(lock, 0, __ATOMIC_RELEASE) == 2) syscall(SYS_futex, lock, FUTEX_WAKE_PRIVATE, 1);
}
LOCK_TWINS(futex, enter(&word), leave(&word))

/* A writer makes the count -1. */
LOCK_CODE void start_reading(int *lock) {
    for (int seen = 0; seen < 0 || !__atomic_compare_exchange_n(lock, &seen, seen + 1, 0, 5, 5);) seen = seen < 0 ? 0 : seen;
}
LOCK_CODE void stop_reading(int *lock) { __sync_fetch_and_sub(lock, 1); }
LOCK_CODE void start_writing(int *lock) { while (!__sync_bool_compare_and_swap(lock, 0, -1)) {} }
LOCK_CODE void stop_writing(int *lock) { __atomic_store_n(lock, 0, __ATOMIC_RELEASE); }
READER_TWINS(reader, start_reading(&readers), stop_reading(&readers))
static void writer(void) { start_writing(&readers); stop_writing(&readers); }

LOCK_CODE void doze(int *changes) {
    int seen = __atomic_load_n(changes, __ATOMIC_ACQUIRE);
    leave(&word);
    syscall(SYS_futex, changes, FUTEX_WAIT_PRIVATE, seen, 0);
    enter(&word);
}
static void rouse(void) { __sync_fetch_and_add(&sequence, 1); syscall(SYS_futex, &sequence, FUTEX_WAKE_PRIVATE, 9); }
WAIT_TWINS(wait, enter(&word), leave(&word), doze(&sequence), rouse())

int main(int argc, char **argv) {
    CHOOSE(argc, argv);
    TWINS(futex, take_futex);
    RUN_READER_TWINS(reader, writer);
    TWINS(wait, give_wait);
}

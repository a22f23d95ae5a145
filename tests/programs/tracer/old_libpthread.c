/* Stands in for the libpthread of glibc before 2.34, where the lock functions are not libc's. */
#include <sched.h>

int pthread_mutex_lock(int *word) {
    while (__atomic_exchange_n(word, 1, __ATOMIC_ACQUIRE)) sched_yield();
    return 0;
}

int pthread_mutex_unlock(int *word) {
    __atomic_store_n(word, 0, __ATOMIC_RELEASE);
    return 0;
}

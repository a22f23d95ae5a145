/* Two-phase locking, which is always serializable, under as much contention as possible.
 * Any event out of its true order shows as a violation. */
#include <semaphore.h>

#include "cases.h"

enum { THREADS = 6, ROUNDS = 1500 };

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_mutex_t turnstile = PTHREAD_MUTEX_INITIALIZER;
static pthread_spinlock_t spin;
static sem_t semaphore;
static int own_lock, inside;
static const struct timespec future = {.tv_sec = 1L << 33};
volatile long shared;

NOINLINE void own_acquire(int *word) {
    while (__atomic_exchange_n(word, 1, __ATOMIC_ACQUIRE)) sched_yield();
}
NOINLINE void own_release(int *word) { __atomic_fetch_and(word, 0, __ATOMIC_RELEASE); }

NOINLINE void two_phase(unsigned choice) {
    if (choice & 1) pthread_rwlock_rdlock(&rwlock);
    else if (choice & 2) pthread_rwlock_wrlock(&rwlock);
    if (choice & 4) while (sem_wait(&semaphore)) {}
    if (choice & 8) own_acquire(&own_lock);
    if (choice & 16) pthread_mutex_lock(&lock);
    else if (pthread_mutex_trylock(&lock)) pthread_mutex_timedlock(&lock, &future);
    if (choice & 32) sched_yield();
    shared++;
    pthread_spin_lock(&spin);
    pthread_mutex_unlock(&lock);
    pthread_spin_unlock(&spin);
    if (choice & 3) pthread_rwlock_unlock(&rwlock);
    if (choice & 4) sem_post(&semaphore);
    if (choice & 8) own_release(&own_lock);
}

NOINLINE void pass(int step) {
    pthread_mutex_lock(&turnstile);
    while (inside + step > THREADS - 2) pthread_cond_wait(&changed, &turnstile);
    inside += step;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&turnstile);
}

static void *work(void *seed) {
    unsigned state = (unsigned long)seed;
    for (int round = 0; round < ROUNDS; round++) {
        pass(1);
        two_phase(rand_r(&state) >> 8);
        pass(-1);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    pthread_spin_init(&spin, 0);
    sem_init(&semaphore, 0, 1);
    for (long i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, work, (void *)i);
    for (long i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    return shared != THREADS * ROUNDS;
}

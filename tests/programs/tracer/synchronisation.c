/* Every kind of lock in the C library. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <threads.h>

#include "cases.h"

#define ACTION(name, ...) NOINLINE static void name(void) { __VA_ARGS__; NO_TAIL_CALL(); }
#define AROUND(name, own, others) NOINLINE void name(void) { own(); intrude(others); own(); NO_TAIL_CALL(); }
#define HOLDING(name, take, others, give) NOINLINE void name(void) { take; intrude(others); give; NO_TAIL_CALL(); }

static const struct timespec past = {1, 0}, future = {.tv_sec = 1L << 33};
static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_mutex_t checked = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, robust, reused;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spin;
static pthread_barrier_t barrier;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static sem_t semaphore;
static mtx_t c11;

ACTION(trying, CHECK(!pthread_mutex_trylock(&lock)); pthread_mutex_unlock(&lock))
ACTION(timing, CHECK(!pthread_mutex_timedlock(&lock, &future)); pthread_mutex_unlock(&lock))
ACTION(clocking, CHECK(!pthread_mutex_clocklock(&lock, CLOCK_MONOTONIC, &future)); pthread_mutex_unlock(&lock))
ACTION(failing, CHECK(pthread_mutex_trylock(&lock) && pthread_mutex_timedlock(&lock, &past) &&
                      pthread_mutex_clocklock(&lock, CLOCK_MONOTONIC, &past)))
AROUND(bug_trylock, trying, trying)
AROUND(bug_timedlock, timing, timing)
AROUND(bug_clocklock, clocking, clocking)
HOLDING(ok_others_fail, pthread_mutex_lock(&lock), failing, pthread_mutex_unlock(&lock))

/* Only the acquire is inside the transaction, so only its result can make the violation. */
NOINLINE void bug_ends_with_trylock(void) {
    touch();
    intrude(touch);
    CHECK(!pthread_mutex_trylock(&lock));
}
ACTION(taking, pthread_mutex_lock(&lock))
ACTION(giving, pthread_mutex_unlock(&lock))
NOINLINE void ok_fails_itself(void) {
    touch();
    intrude(taking);
    failing();
    intrude(giving);
}

/* The other thread asks for the lock inside this transaction, and gets it afterwards. */
static volatile pid_t waiter;
ACTION(queueing, waiter = gettid(); touch())
ACTION(until_contended, while (*(volatile int *)&lock != 2) sched_yield())
NOINLINE void ok_contended(void) {
    pthread_mutex_lock(&lock);
    begin_intrusion(queueing);
    until_contended();
    pthread_mutex_unlock(&lock);
}

/* A signal handler runs while its thread is still waiting for the lock. */
static void on_signal(int signal) {
    sem_post(&semaphore);
    step_post(signal == SIGUSR1 ? 2 : 3);
}
NOINLINE void ok_waiter_is_interrupted(void) {
    pthread_mutex_lock(&lock);
    begin_intrusion(queueing);
    until_contended();
    syscall(SYS_tgkill, getpid(), waiter, SIGUSR1);
    step_wait(2);
    pthread_mutex_unlock(&lock);
}

ACTION(nesting, pthread_mutex_lock(&recursive); pthread_mutex_lock(&recursive);
       pthread_mutex_unlock(&recursive); pthread_mutex_unlock(&recursive))
ACTION(failing_recursive, CHECK(pthread_mutex_trylock(&recursive)))
AROUND(bug_recursive, nesting, nesting)
HOLDING(ok_recursive, (pthread_mutex_lock(&recursive), nesting()), failing_recursive, pthread_mutex_unlock(&recursive))
ACTION(failing_unlock, CHECK(pthread_mutex_unlock(&checked) == EPERM))
HOLDING(ok_failed_unlock, (pthread_mutex_lock(&checked), touch()), failing_unlock, pthread_mutex_unlock(&checked))

static void *die_holding(void *unused) {
    pthread_mutex_lock(&robust);
    step_post(3);
    return unused;
}
ACTION(abandoning, pthread_t thread; pthread_create(&thread, NULL, die_holding, NULL); step_wait(3))
NOINLINE void bug_robust(void) {
    pthread_mutex_lock(&robust);
    pthread_mutex_unlock(&robust);
    intrude(abandoning);
    CHECK(pthread_mutex_lock(&robust) == EOWNERDEAD);
    pthread_mutex_unlock(&robust);
}
ACTION(unrecoverable, CHECK(pthread_mutex_lock(&robust) == ENOTRECOVERABLE))
AROUND(ok_unrecoverable, unrecoverable, unrecoverable)

#define RW(name, call) ACTION(name, CHECK(!call); pthread_rwlock_unlock(&rwlock))
RW(reading, pthread_rwlock_rdlock(&rwlock))
RW(writing, pthread_rwlock_wrlock(&rwlock))
RW(try_reading, pthread_rwlock_tryrdlock(&rwlock))
RW(try_writing, pthread_rwlock_trywrlock(&rwlock))
RW(timed_reading, pthread_rwlock_timedrdlock(&rwlock, &future))
RW(clock_writing, pthread_rwlock_clockwrlock(&rwlock, CLOCK_MONOTONIC, &future))
ACTION(failing_to_write, CHECK(pthread_rwlock_trywrlock(&rwlock) && pthread_rwlock_timedwrlock(&rwlock, &past)))
AROUND(bug_writer_between_reads, reading, writing)
AROUND(bug_reader_between_writes, writing, reading)
AROUND(bug_try_rwlock, try_reading, try_writing)
AROUND(bug_timed_rwlock, timed_reading, clock_writing)
AROUND(ok_readers, reading, reading)
AROUND(ok_trying_readers, try_reading, timed_reading)
HOLDING(ok_writer_fails, pthread_rwlock_rdlock(&rwlock), failing_to_write, pthread_rwlock_unlock(&rwlock))

ACTION(spinning, pthread_spin_lock(&spin); pthread_spin_unlock(&spin))
ACTION(try_spinning, CHECK(!pthread_spin_trylock(&spin)); pthread_spin_unlock(&spin))
ACTION(failing_to_spin, CHECK(pthread_spin_trylock(&spin)))
AROUND(bug_spinlock, spinning, try_spinning)
HOLDING(ok_spinlock, pthread_spin_lock(&spin), failing_to_spin, pthread_spin_unlock(&spin))

ACTION(passing, CHECK(!sem_wait(&semaphore)); sem_post(&semaphore))
ACTION(timed_passing, CHECK(!sem_timedwait(&semaphore, &future)); sem_post(&semaphore))
ACTION(failing_to_pass, CHECK(sem_trywait(&semaphore) && sem_timedwait(&semaphore, &past)))
AROUND(bug_semaphore, passing, timed_passing)
HOLDING(ok_semaphore, sem_wait(&semaphore), failing_to_pass, sem_post(&semaphore))

ACTION(meeting_twice, pthread_barrier_wait(&barrier); pthread_barrier_wait(&barrier))
NOINLINE void bug_barrier(void) {
    begin_intrusion(meeting_twice);
    meeting_twice();
    end_intrusion();
}

ACTION(c11_locking, mtx_lock(&c11); mtx_unlock(&c11))
ACTION(c11_timing, CHECK(mtx_timedlock(&c11, &future) == thrd_success); mtx_unlock(&c11))
ACTION(c11_failing, CHECK(mtx_trylock(&c11) == thrd_busy))
AROUND(bug_c11, c11_locking, c11_timing)
HOLDING(ok_c11, mtx_lock(&c11), c11_failing, mtx_unlock(&c11))

static int ready;
ACTION(signalling, pthread_mutex_lock(&lock); ready = 1; pthread_cond_signal(&changed); pthread_mutex_unlock(&lock))
NOINLINE void ok_waits(void) {
    pthread_mutex_lock(&lock);
    begin_intrusion(signalling);
    while (!ready) pthread_cond_timedwait(&changed, &lock, &future);
    pthread_mutex_unlock(&lock);
    end_intrusion();
}
NOINLINE void bug_after_wait(void) {
    pthread_mutex_lock(&lock);
    pthread_cond_timedwait(&changed, &lock, &past);
    pthread_mutex_unlock(&lock);
    touch_again();
}

ACTION(living, pthread_mutex_init(&reused, NULL); pthread_mutex_lock(&reused);
       pthread_mutex_unlock(&reused); pthread_mutex_destroy(&reused))
AROUND(ok_reused_address, living, living)

static void *nothing(void *unused) { return unused; }
ACTION(using_libc, Dl_info info; pthread_t thread; free(malloc(1 << 20)); printf("%s\n", strerror(EPERM));
       dladdr(stdout, &info); pthread_create(&thread, NULL, nothing, NULL); pthread_detach(thread))
AROUND(ok_libc_has_locks, using_libc, using_libc)

NOINLINE void bug_joins(void) {
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, nothing, NULL) && !pthread_join(thread, NULL));
}

int main(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&robust, &attributes);
    pthread_spin_init(&spin, 0);
    pthread_barrier_init(&barrier, NULL, 2);
    sem_init(&semaphore, 0, 1);
    mtx_init(&c11, mtx_timed);
    signal(SIGUSR1, on_signal);
    start_intruder();

    void (*cases[])(void) = {
        bug_trylock, bug_timedlock, bug_clocklock, ok_others_fail, ok_fails_itself, bug_recursive,
        ok_recursive, ok_failed_unlock, bug_robust, ok_unrecoverable, bug_writer_between_reads,
        bug_reader_between_writes, bug_try_rwlock, bug_timed_rwlock, ok_readers, ok_trying_readers,
        ok_writer_fails, bug_spinlock, ok_spinlock, bug_semaphore, ok_semaphore, bug_barrier, bug_c11,
        ok_c11, ok_waits, bug_after_wait, ok_reused_address, ok_libc_has_locks, bug_joins};
    for (unsigned i = 0; i < sizeof cases / sizeof *cases; i++) cases[i]();
    bug_ends_with_trylock();
    giving();
    ok_contended();
    end_intrusion();
    ok_waiter_is_interrupted();
    end_intrusion();
    return 0;
}

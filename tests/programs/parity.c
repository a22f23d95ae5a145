/* What the ways of checking could disagree on: backing off, ignoring, barriers and semaphores. */
#include <semaphore.h>
#include <threads.h>

#include "tracer/cases.h"

#define ACTION(name, ...) NOINLINE static void name(void) { __VA_ARGS__; NO_TAIL_CALL(); }
#define CASE(name, ...) NOINLINE void name(void) { __VA_ARGS__; NO_TAIL_CALL(); }

/* The intruder holds the busy ones throughout. */
static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, busy = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static mtx_t c11_first, c11_busy;
static sem_t empty, one;
static const struct timespec past = {1, 0};

ACTION(take_busy, pthread_mutex_lock(&busy); mtx_lock(&c11_busy))
ACTION(use_first, pthread_mutex_lock(&first); pthread_mutex_unlock(&first))
ACTION(use_c11, mtx_lock(&c11_first); mtx_unlock(&c11_first))

#define BACK_OFF(name, attempt) ACTION(name, pthread_mutex_lock(&first); CHECK(attempt); pthread_mutex_unlock(&first))
BACK_OFF(back_off, pthread_mutex_trylock(&busy))
BACK_OFF(time_out, pthread_mutex_timedlock(&busy, &past))
BACK_OFF(find_empty, sem_trywait(&empty))
ACTION(c11_back_off, mtx_lock(&c11_first); CHECK(mtx_trylock(&c11_busy) == thrd_busy); mtx_unlock(&c11_first))
ACTION(retry, back_off(); intrude(use_first); use_first())

CASE(ok_backs_off, retry())
CASE(ok_backs_off_after_a_timeout, time_out(); intrude(use_first); use_first())
CASE(ok_backs_off_from_a_semaphore, find_empty(); intrude(use_first); use_first())
CASE(ok_backs_off_in_c11, c11_back_off(); intrude(use_c11); use_c11())
CASE(ok_backs_off_after_a_release, touch(); retry())
CASE(ok_backs_off_under_another_lock, pthread_mutex_lock(&lock); retry(); pthread_mutex_unlock(&lock))
CASE(bug_spans_a_retry, touch(); retry(); touch_again())
CASE(bug_used_the_lock_before, use_first(); retry())
CASE(bug_in_c11, use_c11(); intrude(use_c11); use_c11())
CASE(bug_never_fails, use_first(); intrude(use_first); use_first())

ACTION(pass, sem_wait(&one); sem_post(&one))
CASE(bug_semaphore_as_lock, pass(); intrude(pass); pass())

ACTION(meet_twice, pthread_barrier_wait(&barrier); pthread_barrier_wait(&barrier))
CASE(bug_barrier, begin_intrusion(meet_twice); meet_twice(); end_intrusion())

ACTION(wait_briefly, pthread_mutex_lock(&first); pthread_cond_timedwait(&never, &first, &past); pthread_mutex_unlock(&first))
ACTION(ignored_wait, wait_briefly())
CASE(ok_split_by_a_wait, touch(); wait_briefly(); touch_again())
CASE(bug_spans_a_hidden_wait, touch(); ignored_wait(); touch_again())

STEP_UNSEEN static void *touching(void *unused) { touch(); step_post(2); return unused; }
ACTION(spawn, pthread_t thread; CHECK(!pthread_create(&thread, NULL, touching, NULL)); step_wait(2))
ACTION(ignored_spawn, spawn())
CASE(bug_spawns, spawn(); touch())
CASE(ok_spawns_unseen, ignored_spawn(); touch())

int main(void) {
    pthread_barrier_init(&barrier, NULL, 2);
    mtx_init(&c11_first, mtx_plain);
    mtx_init(&c11_busy, mtx_plain);
    sem_init(&empty, 0, 0);
    sem_init(&one, 0, 1);
    start_intruder();
    intrude(take_busy);
    void (*cases[])(void) = {
        ok_backs_off, ok_backs_off_after_a_timeout, ok_backs_off_from_a_semaphore, ok_backs_off_in_c11,
        ok_backs_off_after_a_release, ok_backs_off_under_another_lock, bug_spans_a_retry,
        bug_used_the_lock_before, bug_in_c11, bug_never_fails, bug_semaphore_as_lock, bug_barrier,
        ok_split_by_a_wait, bug_spans_a_hidden_wait, bug_spawns, ok_spawns_unseen};
    for (unsigned i = 0; i < sizeof cases / sizeof *cases; i++) cases[i]();
}

/* Runs pairs of functions, one correct and one buggy, each against a thread that intrudes.
 *
 * With the argument "buggy", the buggy ones run. Otherwise the correct ones do, first against an
 * intruder and then against each other.
 */
#include <poll.h>
#include <pthread.h>
#include <string.h>

#include "steps.h"

static __thread int is_interrupted;
static int is_buggy;

/* Lets the intruder run. One that blocks on the caller's lock is given time to get that far. */
STEP_UNSEEN static void gap(void) {
    if (!is_interrupted) return (void)usleep(10);
    is_interrupted = 0;
    step_post(0);
    struct pollfd done = {step_pipes[1][0], POLLIN, 0};
    poll(&done, 1, is_buggy ? -1 : 20);
}

static void *intrude(void *action) {
    step_wait(0);
    ((void (*)(void))action)();
    step_post(1);
    return NULL;
}

static void *repeat(void *action) {
    for (int i = 0; i < 100; i++) ((void (*)(void))action)();
    return NULL;
}

static void interrupt(void (*action)(void), void (*intruder)(void)) {
    pthread_t other;
    pthread_create(&other, NULL, intrude, (void *)intruder);
    is_interrupted = 1;
    action();
    pthread_join(other, NULL);
    step_wait(1);
}

static void twins(void (*correct)(void), void (*buggy)(void), void (*intruder)(void)) {
    interrupt(is_buggy ? buggy : correct, intruder);
    pthread_t threads[3];
    for (int i = 0; i < 3 && !is_buggy; i++) pthread_create(threads + i, NULL, repeat, (void *)(i ? correct : intruder));
    for (int i = 0; i < 3 && !is_buggy; i++) pthread_join(threads[i], NULL);
}

#define CHOOSE(argc, argv) (is_buggy = argc > 1 && strcmp(argv[1], "buggy") == 0)
#define TWINS(name, intruder) twins(correct_##name, buggy_##name, intruder)

/* One critical section and two, with no data that could give the second away. */
#define LOCK_TWINS(name, lock, unlock)                                           \
    static void take_##name(void) { lock; unlock; }                              \
    NOINLINE void correct_##name(void) { lock; gap(); unlock; }                  \
    NOINLINE void buggy_##name(void) { lock; unlock; gap(); lock; unlock; }

/* Readers may come between two read sections, but a writer may not. */
#define READER_TWINS(name, lock, unlock)                                         \
    static void take_##name(void) { lock; unlock; }                              \
    NOINLINE void correct_##name(void) { lock; unlock; gap(); lock; unlock; }    \
    NOINLINE void buggy_##name(void) { lock; unlock; gap(); lock; unlock; }
#define RUN_READER_TWINS(name, writer) TWINS(name, is_buggy ? writer : take_##name)

/* A wait for the intruder splits. Letting go of the lock to poll for it does not. */
#define WAIT_TWINS(name, lock, unlock, wait, signal)                             \
    static int ready_##name;                                                     \
    static void give_##name(void) { lock; ready_##name = 1; signal; unlock; }    \
    NOINLINE void correct_##name(void) { lock; gap(); while (!ready_##name) wait; unlock; } \
    NOINLINE void buggy_##name(void) { lock; unlock; gap(); lock; ready_##name = 0; unlock; }

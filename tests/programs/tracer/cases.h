/* Many cases in one program. A function named bug_* must be blamed, and one named ok_* must run
 * and not be. */
#ifndef CASES_H
#define CASES_H

#include <pthread.h>

#include "steps.h"

#define CHECK(condition) ((condition) ? (void)0 : abort())
/* Keeps the call before it from becoming a jump. */
#define NO_TAIL_CALL() __asm__ volatile("")

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static void (*volatile errand)(void);

static void *intruder(void *unused) {
    for (;;) {
        step_wait(0);
        errand();
        step_post(1);
    }
    return unused;
}

STEP_UNSEEN static void start_intruder(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, intruder, NULL) == 0);
}

STEP_UNSEEN static void begin_intrusion(void (*action)(void)) {
    errand = action;
    step_post(0);
}

STEP_UNSEEN static void end_intrusion(void) { step_wait(1); }

/* Has another thread run `action`, from start to end. */
STEP_UNSEEN static void intrude(void (*action)(void)) {
    begin_intrusion(action);
    end_intrusion();
}

NOINLINE STEP_UNSEEN static void touch(void) {
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
}

/* Completes a violation, if the transaction that last touched the lock is still open. */
NOINLINE STEP_UNSEEN static void touch_again(void) {
    intrude(touch);
    touch();
    NO_TAIL_CALL();
}

/* Runs `action` below a frame that leaves its part of the stack as it was. */
#define BELOW(bytes, action)                                                                       \
    char untouched[bytes];                                                                         \
    action;                                                                                        \
    __asm__ volatile("" : : "r"(untouched) : "memory")

NOINLINE STEP_UNSEEN static void out_of_sight(void (*action)(void)) { BELOW(1024, action()); }

/* An event's own stack reaches neither this frame nor the old ones that it covers. */
NOINLINE STEP_UNSEEN static void deep(void (*action)(void)) { BELOW(16384, out_of_sight(action)); }

#endif

/* Runs a function in another thread at a chosen moment, with no synchronisation that atomsan sees. */
#include <pthread.h>

#include "steps.h"

enum { INTRUDE, INTRUDED };

static void (*volatile intrusion)(void);

STEP_UNSEEN static void *step_intruder(void *unused) {
    for (;;) {
        step_wait(INTRUDE);
        intrusion();
        step_post(INTRUDED);
    }
    return unused;
}

STEP_UNSEEN static void step_aside(void (*function)(void)) {
    intrusion = function;
    step_post(INTRUDE);
    step_wait(INTRUDED);
}

STEP_UNSEEN static void step_start(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, step_intruder, NULL);
}

/* A lost update on demand. With -DFIXED the other thread comes before the read, and loses nothing. */
#ifndef INTRUSION_H
#define INTRUSION_H

#include <pthread.h>

#include "steps.h"

static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;

#define LET_INTRUDER_IN() (step_post(0), step_wait(1))

/* The lock is there for the tracer, which sees nothing else. */
#define LOCKED(statement) (pthread_mutex_lock(&guard), statement, pthread_mutex_unlock(&guard))

#ifdef FIXED
#define UPDATE(variable) (LET_INTRUDER_IN(), LOCKED(variable += 1))
#else
#define UPDATE(variable)                                                                           \
    do {                                                                                           \
        long seen;                                                                                 \
        LOCKED(seen = variable);                                                                   \
        LET_INTRUDER_IN();                                                                         \
        LOCKED(variable = seen + 1);                                                               \
    } while (0)
#endif

static void *intruder(void *variable) {
    step_wait(0);
    LOCKED(*(long *)variable += 10);
    step_post(1);
    return 0;
}

/* Runs `call`, which must UPDATE `variable` once, against a thread that updates it too. */
#define INTRUDE(variable, call)                                                                    \
    do {                                                                                           \
        pthread_t thread;                                                                          \
        pthread_create(&thread, 0, intruder, &(variable));                                         \
        call;                                                                                      \
        pthread_join(thread, 0);                                                                   \
    } while (0)

#endif

/* The paper's opening example, from MySQL: a pointer is tested, cleared by another thread, and used. */
#include <pthread.h>
#include <stdio.h>

#include "steps.h"

struct session {
    int id;
    const char *status;
};

NOINLINE void print_status(struct session *session) {
    if (session->status) { /* tested */
        step_post(0);
        step_wait(1);
        putchar(*session->status); /* used */
    }
}

NOINLINE void *close_session(void *session) {
    step_wait(0);
    ((struct session *)session)->status = NULL; /* cleared */
    step_post(1);
    return NULL;
}

NOINLINE void serve(struct session *session) {
    print_status(session); /* called */
    session->id++;
}

int main(void) {
    struct session *session = calloc(1, sizeof *session); /* allocated */
    session->status = "running";
    pthread_t closer;
    pthread_create(&closer, NULL, close_session, session);
    serve(session);
    return pthread_join(closer, NULL);
}

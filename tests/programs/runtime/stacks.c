/* Two threads in turn get the same stack. What the first did there has no bearing on the second. */
#include <assert.h>
#include <pthread.h>

#include "steps.h"

static volatile int *locals[2];

STEP_UNSEEN static void publish(long turn, volatile int *local) { locals[turn] = local; }
STEP_UNSEEN static volatile int *published(long turn) { return locals[turn]; }

static void *own_a_local(void *turn) {
    volatile int local = 1;
    publish((long)turn, &local);
    step_post(0);
    step_wait(1);
    return NULL;
}

static void *start_both(void *unused) {
    for (long turn = 0; turn < 2; turn++) {
        pthread_t owner;
        pthread_create(&owner, NULL, own_a_local, (void *)turn);
        pthread_join(owner, NULL);
    }
    return unused;
}

/* Without forgetting: read, the second owner's initialising write, read. */
NOINLINE void visit_both(void) {
    for (long turn = 0; turn < 2; turn++) {
        step_wait(0);
        (void)*published(turn);
        step_post(1);
    }
}

int main(void) {
    pthread_t starter;
    pthread_create(&starter, NULL, start_both, NULL);
    visit_both();
    assert(locals[0] == locals[1]);
    return pthread_join(starter, NULL);
}

/* Thousands of call stacks are visited before the one that has the bug. */
#include "../steps.h"
#include "seats.h"

_Atomic int level;

static void warm(int depth) {
    if (depth == 0) {
        (void)level;
        return;
    }
    warm(depth - 1);
    warm(depth - 1);
    warm(depth - 1);
    warm(depth - 1);
}

static void *late_rival(void *unused) {
    step_wait(0);
    return rival(unused);
}

static void *warm_up(void *unused) {
    for (int round = 0; round < 5; round++) warm(7);
    return unused;
}

int main(void) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, late_rival, NULL);
    pthread_create(&threads[1], NULL, warm_up, NULL);
    warm_up(NULL);
    pthread_join(threads[1], NULL);
    step_post(0);
    book();
    pthread_join(threads[0], NULL);
}

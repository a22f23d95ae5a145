/* Two threads close a cycle at the same instant, ROUNDS times. Each round is exactly one violation.
 * Its argument picks the shape. Prints how many there must be. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>

#include "steps.h"

#define ROUNDS 5000

static volatile long own[2][8], common[ROUNDS];
static volatile char neighbours[ROUNDS][8] __attribute__((aligned(8)));
static long counter, changes_seen;
static int shape;
static volatile long progress[2][16];

/* Spins, unseen, so that both threads leave within nanoseconds. */
STEP_UNSEEN static void meet(long self) {
    long turn = ++progress[self][0];
    for (int spins = 0; progress[!self][0] < turn; spins++)
        if (spins > 2000) sched_yield();
}

NOINLINE void cross(long self, int round) {
    if (shape == 'x') { /* Each reads what the other wrote. */
        own[self][0] = round;
        meet(self);
        (void)own[!self][0];
    } else if (shape == 'r') { /* Both read one word at once, and then both write it. */
        (void)common[round];
        meet(self);
        common[round] = self;
    } else { /* Both write their own byte of one word at once, and then read the other's. */
        neighbours[round][self] = 1;
        meet(self);
        (void)neighbours[round][!self];
    }
    meet(self);
}

/* A violation exactly when the two loads differ, if atomics are ordered exactly. */
NOINLINE int load_twice(void) {
    long first = __atomic_load_n(&counter, __ATOMIC_RELAXED);
    return first != __atomic_load_n(&counter, __ATOMIC_RELAXED);
}

static void *work(void *self) {
    for (int round = 0; round < ROUNDS; round++) {
        meet((long)self);
        if (shape != 'a') cross((long)self, round);
        else if (self) __atomic_fetch_add(&counter, 1, __ATOMIC_RELAXED);
        else changes_seen += load_twice();
    }
    return NULL;
}

int main(int count, char **arguments) {
    shape = arguments[count - 1][0];
    pthread_t other;
    pthread_create(&other, NULL, work, (void *)1);
    work(NULL);
    pthread_join(other, NULL);
    printf("%ld", shape == 'a' ? changes_seen : ROUNDS);
    return 0;
}

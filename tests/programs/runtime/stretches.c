/* Conflicts with accesses that come late in a long stretch with no synchronisation. The first
 * argument names the case. With a second, the other thread touches the next byte instead. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "steps.h"

/* More than a thread keeps summaries for, once they are dead. */
enum { SIZE = 12 << 20, STRIDE = 32, LATE = SIZE - 1024, ROUNDS = 60, SHARED = 1 << 15 };

static volatile char bytes[SIZE], flag;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int offset;

static void sweep(int is_write) {
    for (int i = 0; i < SIZE; i += STRIDE)
        if (is_write) bytes[i] = 1;
        else (void)bytes[i];
}

static void let_other_run(void) {
    step_post(0);
    step_wait(1);
}

NOINLINE void victim_reads(int is_interrupted) {
    sweep(0);
    if (is_interrupted) let_other_run();
    (void)bytes[LATE];
}

NOINLINE void victim_writes(void) {
    sweep(1);
    let_other_run();
    bytes[LATE] = 2;
}

/* An access that follows synchronisation has its own location again. */
NOINLINE void victim_locks(void) {
    sweep(0);
    pthread_mutex_lock(&mutex);
    (void)bytes[LATE + 8]; /* tested */
    pthread_mutex_unlock(&mutex);
    let_other_run();
    (void)bytes[LATE + 8];
}

/* The other thread follows this transaction, sweeps, and is gone before the cycle closes. */
NOINLINE void victim_outlives(void) {
    struct stat tasks;
    flag = 1;
    let_other_run();
    while (stat("/proc/self/task", &tasks) == 0 && tasks.st_nlink > 3) usleep(1000);
    (void)bytes[LATE + offset];
}

/* Two threads write alternate bytes at the same time, and then each reads one of the other's. */
NOINLINE void victim_races(int side, int round) {
    for (int i = side; i < SHARED; i += 2) bytes[i] = 1;
    step_post(side);
    step_wait(!side);
    (void)bytes[(SHARED - 2 - round * 346) + (offset ? side : !side)];
    step_post(side);
    step_wait(!side);
}

static void race(int side) {
    for (int round = 0; round < ROUNDS; round++) {
        victim_races(side, round);
        step_post(side);
        step_wait(!side);
    }
}

static void *other(void *name) {
    if (!strcmp(name, "races")) return race(1), NULL;
    step_wait(0);
    if (!strcmp(name, "reads")) bytes[LATE + offset] = 3;
    if (!strcmp(name, "locks")) bytes[LATE + 8 + offset] = 3;
    if (!strcmp(name, "writes")) (void)bytes[LATE + offset];
    if (!strcmp(name, "outlives") && flag) sweep(1);
    step_post(1);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    offset = argc > 2;
    pthread_create(&thread, NULL, other, argv[1]);
    if (!strcmp(argv[1], "reads")) victim_reads(0), victim_reads(1);
    if (!strcmp(argv[1], "writes")) victim_writes();
    if (!strcmp(argv[1], "locks")) victim_locks();
    if (!strcmp(argv[1], "outlives")) victim_outlives();
    if (!strcmp(argv[1], "races")) race(0), printf("%d", ROUNDS);
    return pthread_join(thread, NULL);
}

/* Entry points that are interrupted. Only `once` and `main` lose an update. */
#include "intruder.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
#define LOCKED(statement) do { pthread_mutex_lock(&lock); statement; pthread_mutex_unlock(&lock); } while (0)

int total;
volatile int rounds = 2;

NOINLINE void add(void) { LOCKED(total++); }

static void *once(void *unused) {
    int seen;
    LOCKED(seen = total);
    step_aside(add);
    LOCKED(total = seen + 1);
    return unused;
}

static void *looping(void *unused) {
    for (int round = 0; round < rounds; round++) {
        LOCKED(total = total * 3);
        step_aside(add);
    }
    return unused;
}

static void *counting(void *unused) {
    add();
    step_aside(add);
    add();
    return unused;
}

int main(void) {
    void *(*functions[])(void *) = {once, looping, counting};
    int seen;
    step_start();
    LOCKED(seen = total);
    step_aside(add);
    LOCKED(total = seen + 1);
    for (int i = 0; i < 3; i++) {
        pthread_t thread;
        pthread_create(&thread, NULL, functions[i], NULL);
        pthread_join(thread, NULL);
    }
}

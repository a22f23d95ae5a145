// Usage: contention THREADS CALLS
// The threads share the calls of `borrow`, which sleeps between two critical sections. So nearly
// every thread is inside a transaction at any time, and each of those reaches many others.
// Prints the process's status at the end, for its peak memory.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t all_started;
long borrowed;

static void add(long amount) {
    pthread_mutex_lock(&lock);
    borrowed += amount;
    pthread_mutex_unlock(&lock);
}

__attribute__((noinline)) void borrow(void) {
    static const struct timespec pause = {.tv_nsec = 20000};
    add(1);
    nanosleep(&pause, NULL);
    add(-1);
}

static void *work(void *calls) {
    pthread_barrier_wait(&all_started);
    for (long left = (long)calls; left > 0; left--) borrow();
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    long count = atol(argv[1]), calls_each = atol(argv[2]) / count;
    pthread_t *threads = calloc(count, sizeof *threads);
    pthread_barrier_init(&all_started, NULL, count);
    for (long i = 0; i < count; i++)
        if (pthread_create(&threads[i], NULL, work, (void *)calls_each) != 0) return 1;
    for (long i = 0; i < count; i++) pthread_join(threads[i], NULL);

    FILE *status = fopen("/proc/self/status", "r");
    for (int c; status && (c = getc(status)) != EOF;) putchar(c);
    return borrowed != 0;
}

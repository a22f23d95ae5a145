/* The tracer's benchmark program.
 *
 *   lock_pairs pairs N      prints the nanoseconds that a lock and unlock take
 *   lock_pairs usual N      the same under the usual probes: lock's entry and return, unlock's entry
 *   lock_pairs flat N       N threads lock as fast as they can for five seconds
 *   lock_pairs idle         has 200 functions to attach to, and waits for the end of its input
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/perf_event.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define WHOLE __attribute__((noipa))
#define FLAT_SECONDS 5

static pthread_mutex_t shared = PTHREAD_MUTEX_INITIALIZER;
static volatile int stopping;

WHOLE void pairs(pthread_mutex_t *mutex, long count) {
    for (long i = 0; i < count; i++) {
        pthread_mutex_lock(mutex);
        pthread_mutex_unlock(mutex);
    }
}

#define ONE(n) WHOLE int many_##n(void) { pairs(&shared, 1); return 1##n; }
#define TEN(n) ONE(n##0) ONE(n##1) ONE(n##2) ONE(n##3) ONE(n##4) ONE(n##5) ONE(n##6) ONE(n##7) ONE(n##8) ONE(n##9)
#define HUNDRED(n) TEN(n##0) TEN(n##1) TEN(n##2) TEN(n##3) TEN(n##4) TEN(n##5) TEN(n##6) TEN(n##7) TEN(n##8) TEN(n##9)
HUNDRED(0)
HUNDRED(1)

/* The probe only counts, so this understates what the usual probes cost. */
static void probe(const char *function, int on_return) {
    struct perf_event_attr event = {.size = sizeof event, .config = on_return};
    FILE *type = fopen("/sys/bus/event_source/devices/uprobe/type", "r");
    Dl_info found;
    if (!type || fscanf(type, "%u", &event.type) != 1 || !dladdr(dlsym(RTLD_DEFAULT, function), &found)) abort();
    event.uprobe_path = (unsigned long)found.dli_fname;
    /* libc's code lies at the same offset in the file as in memory. */
    event.probe_offset = (char *)found.dli_saddr - (char *)found.dli_fbase;
    if (syscall(SYS_perf_event_open, &event, 0, -1, -1, 0) < 0) abort();
}

static double nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

/* Each has a lock of its own, so that none ever sleeps. */
static void *flat_out(void *unused) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    while (!stopping) pairs(&own, 1000);
    return unused;
}

int main(int argc, char **argv) {
    long count = argc > 2 ? atol(argv[2]) : 0;
    if (!strcmp(argv[1], "idle")) return getchar() != EOF;
    if (!strcmp(argv[1], "flat")) {
        pthread_t threads[count];
        for (long i = 0; i < count; i++) pthread_create(&threads[i], NULL, flat_out, NULL);
        sleep(FLAT_SECONDS);
        stopping = 1;
        for (long i = 0; i < count; i++) pthread_join(threads[i], NULL);
        return printf("%d\n", FLAT_SECONDS) < 0;
    }
    if (!strcmp(argv[1], "usual")) {
        probe("pthread_mutex_lock", 0);
        probe("pthread_mutex_lock", 1);
        probe("pthread_mutex_unlock", 0);
    }
    double start = nanoseconds();
    pairs(&shared, count);
    return printf("%f\n", (nanoseconds() - start) / count) < 0;
}

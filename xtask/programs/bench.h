/* What the benchmark drivers share. Each is run as `DRIVER THREADS LENGTH TEXT-FILE`, does an
 * amount of work that depends on LENGTH alone, and prints a result that no schedule changes. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) ((condition) ? (void)0 : bench_fail(#condition, __LINE__))

enum { BENCH_MAX_THREADS = 256 };

static int bench_threads;
static long bench_length;
static const char *bench_text_file;

static inline void bench_fail(const char *condition, int line) {
    fprintf(stderr, "line %d of the driver: %s is false\n", line, condition);
    exit(1);
}

static inline void bench_start(int argc, char **argv) {
    CHECK(argc == 4);
    bench_threads = atoi(argv[1]);
    bench_length = atol(argv[2]);
    bench_text_file = argv[3];
    CHECK(bench_threads > 0 && bench_threads <= BENCH_MAX_THREADS && bench_length > 0);
}

/* The harness cannot read the peak memory of a process that another one reaps. */
static inline int bench_finish(uint64_t result) {
    char line[256];
    FILE *status = fopen("/proc/self/status", "r");
    CHECK(status);
    while (fgets(line, sizeof line, status))
        if (strncmp(line, "VmHWM:", 6) == 0)
            fputs(line, stderr);
    fclose(status);
    printf("%016llx\n", (unsigned long long)result);
    return 0;
}

/* A random number that depends only on `seed`. */
static inline uint64_t bench_mix(uint64_t seed) {
    seed = (seed ^ seed >> 31) * 0x9e3779b97f4a7c15u + 1;
    seed = (seed ^ seed >> 29) * 0xd6e8feb86659fd93u;
    return seed ^ seed >> 32;
}

static inline uint8_t *bench_read_text(size_t size) {
    uint8_t *text = (uint8_t *)malloc(size);
    FILE *file = fopen(bench_text_file, "rb");
    CHECK(text && file && fread(text, 1, size, file) == size);
    fclose(file);
    return text;
}

/* Hashes a stream, however it is cut into pieces. */
static inline uint64_t bench_hash(uint64_t hash, const void *bytes, size_t size) {
    for (size_t i = 0; i < size; i++)
        hash = hash * 31 + ((const uint8_t *)bytes)[i];
    return hash;
}

/* One thread's share of the work: the items from `first` in steps of `bench_threads`. */
struct bench_share {
    long first;
    uint64_t result;
};

/* Gives each thread a `struct bench_share`, and adds up their results. */
static inline uint64_t bench_run(void *(*worker)(void *)) {
    pthread_t threads[BENCH_MAX_THREADS];
    struct bench_share shares[BENCH_MAX_THREADS];
    uint64_t sum = 0;
    for (int i = 0; i < bench_threads; i++) {
        shares[i].first = i;
        CHECK(pthread_create(&threads[i], NULL, worker, &shares[i]) == 0);
    }
    for (int i = 0; i < bench_threads; i++) {
        CHECK(pthread_join(threads[i], NULL) == 0);
        sum += shares[i].result;
    }
    return sum;
}

/* Long transactions that all read one large array: each makes several passes over all of it. */
#include "bench.h"

enum { WORDS = (32 << 20) / sizeof(uint64_t), PASSES = 3, TRANSACTIONS = 8 };

static uint64_t *array;

__attribute__((noinline)) uint64_t scan(const uint64_t *words, uint64_t hash) {
    for (int pass = 0; pass < PASSES; pass++)
        for (size_t i = 0; i < WORDS; i++)
            hash = hash * 31 + words[i];
    return hash;
}

static void *bench_worker(void *argument) {
    struct bench_share *share = argument;
    share->result = 0;
    for (long i = share->first; i < TRANSACTIONS * bench_length; i += bench_threads)
        share->result += scan(array, i);
    return NULL;
}

int main(int argc, char **argv) {
    bench_start(argc, argv);
    uint64_t *words = array = malloc(WORDS * sizeof *array);
    CHECK(words);
    for (size_t i = 0; i < WORDS; i++)
        words[i] = bench_mix(i);
    return bench_finish(bench_run(bench_worker));
}

/* Counts the words of a shared text in a hash table on the heap, with a lock for each bucket. */
#include "bench.h"

enum { TEXT_BYTES = 4 << 20, PIECE_BYTES = 16 << 10, ROUNDS = 6, BUCKETS = 1 << 14, WORD_BYTES = 32 };

struct entry {
    struct entry *next;
    uint64_t hash, count;
    char word[WORD_BYTES];
};

static struct bucket {
    pthread_mutex_t lock;
    struct entry *first;
} buckets[BUCKETS];

static const uint8_t *text;

/* Copies the next word in lower case, and returns where it ends. */
__attribute__((noinline)) size_t next_word(size_t at, size_t end, char *word) {
    int length = 0;
    while (at < end && (uint8_t)((text[at] | 0x20) - 'a') >= 26)
        at++;
    while (at < end && (uint8_t)((text[at] | 0x20) - 'a') < 26 && length < WORD_BYTES - 1)
        word[length++] = text[at++] | 0x20;
    word[length] = 0;
    return at;
}

__attribute__((noinline)) uint64_t hash_word(const char *word) {
    uint64_t hash = 0;
    while (*word)
        hash = hash * 131 + *word++;
    return bench_mix(hash);
}

__attribute__((noinline)) struct entry *find_or_add(struct bucket *bucket, const char *word, uint64_t hash) {
    for (struct entry *entry = bucket->first; entry; entry = entry->next)
        if (entry->hash == hash && strcmp(entry->word, word) == 0)
            return entry;
    struct entry *entry = calloc(1, sizeof *entry);
    CHECK(entry);
    strcpy(entry->word, word);
    entry->hash = hash;
    entry->next = bucket->first;
    return bucket->first = entry;
}

__attribute__((noinline)) void count_word(const char *word, uint64_t hash) {
    struct bucket *bucket = &buckets[hash % BUCKETS];
    pthread_mutex_lock(&bucket->lock);
    find_or_add(bucket, word, hash)->count++;
    pthread_mutex_unlock(&bucket->lock);
}

static void *bench_worker(void *argument) {
    struct bench_share *share = argument;
    const long pieces = TEXT_BYTES / PIECE_BYTES;
    char word[WORD_BYTES];
    for (long i = share->first; i < pieces * ROUNDS * bench_length; i += bench_threads) {
        size_t at = i % pieces * PIECE_BYTES, end = at + PIECE_BYTES;
        while (at < end) {
            at = next_word(at, end, word);
            count_word(word, hash_word(word));
        }
    }
    share->result = 0;
    return NULL;
}

int main(int argc, char **argv) {
    bench_start(argc, argv);
    text = bench_read_text(TEXT_BYTES);
    for (int i = 0; i < BUCKETS; i++)
        pthread_mutex_init(&buckets[i].lock, NULL);
    uint64_t result = bench_run(bench_worker);
    for (int i = 0; i < BUCKETS; i++)
        for (struct entry *entry = buckets[i].first; entry; entry = entry->next)
            result += entry->hash * entry->count;
    return bench_finish(result);
}

/* Transfers between locked accounts, each priced by arithmetic on the thread's own data. */
#include "bench.h"

enum { ACCOUNTS = 1024, TRANSFERS = 1000000, RATES = 64 };

static struct account {
    pthread_mutex_t lock;
    int64_t balance, transfers;
} accounts[ACCOUNTS];

__attribute__((noinline)) void update_rates(uint32_t *rates, uint64_t random) {
    for (int i = 0; i < RATES; i++)
        rates[i] = (uint32_t)(random >> (i % 32)) + i;
}

__attribute__((noinline)) int64_t price(const uint32_t *rates) {
    uint32_t amount = 0;
    for (int i = 0; i < RATES; i++)
        amount += rates[(amount + i) % RATES] % 7;
    return amount;
}

/* `from` comes before `to`, so that no two threads wait for each other. */
__attribute__((noinline)) void transfer(struct account *from, struct account *to, int64_t amount) {
    pthread_mutex_lock(&from->lock);
    pthread_mutex_lock(&to->lock);
    from->balance -= amount;
    from->transfers++;
    to->balance += amount;
    to->transfers++;
    pthread_mutex_unlock(&to->lock);
    pthread_mutex_unlock(&from->lock);
}

static void *bench_worker(void *argument) {
    struct bench_share *share = argument;
    uint32_t rates[RATES];
    for (long i = share->first; i < TRANSFERS * bench_length; i += bench_threads) {
        uint64_t random = bench_mix(i), from = random % (ACCOUNTS - 1);
        uint64_t to = from + 1 + (random >> 32) % (ACCOUNTS - 1 - from);
        update_rates(rates, random);
        transfer(&accounts[from], &accounts[to], price(rates));
    }
    share->result = 0;
    return NULL;
}

int main(int argc, char **argv) {
    bench_start(argc, argv);
    for (int i = 0; i < ACCOUNTS; i++)
        pthread_mutex_init(&accounts[i].lock, NULL);
    uint64_t result = bench_run(bench_worker);
    for (int i = 0; i < ACCOUNTS; i++)
        result = result * 31 + accounts[i].balance + accounts[i].transfers;
    return bench_finish(result);
}

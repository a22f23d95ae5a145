/* Threads that push messages into one NNG socket and pull them from another, in process.
 * Each message changes hands several times, through the library's locks, queues and task pool. */
#include "bench.h"
#include <nng/nng.h>

enum { MESSAGES = 24000, BURST = 16, MESSAGE_BYTES = 128 };

static nng_socket sender, receiver;

static void bench_send(long number) {
    nng_msg *message;
    CHECK(nng_msg_alloc(&message, MESSAGE_BYTES) == 0);
    memset(nng_msg_body(message), (int)number, MESSAGE_BYTES);
    CHECK(nng_sendmsg(sender, message, 0) == 0);
}

static uint64_t bench_receive(void) {
    nng_msg *message;
    CHECK(nng_recvmsg(receiver, &message, 0) == 0);
    uint64_t hash = bench_hash(0, nng_msg_body(message), nng_msg_len(message));
    nng_msg_free(message);
    return hash;
}

/* A thread takes as many messages as it has sent, though they may be another's. */
static void *bench_worker(void *argument) {
    struct bench_share *share = argument;
    uint64_t result = 0;
    for (long burst = share->first; burst < MESSAGES / BURST * bench_length; burst += bench_threads) {
        for (int i = 0; i < BURST; i++)
            bench_send(burst + i);
        for (int i = 0; i < BURST; i++)
            result += bench_receive();
    }
    share->result = result;
    return NULL;
}

int main(int argc, char **argv) {
    bench_start(argc, argv);
    nng_init_params parameters = {.num_task_threads = 2,
                                  .num_expire_threads = 1,
                                  .num_poller_threads = 1,
                                  .num_resolver_threads = 1};
    CHECK(nng_init(&parameters) == 0);
    CHECK(nng_push0_open(&sender) == 0 && nng_pull0_open(&receiver) == 0);
    CHECK(nng_socket_set_int(sender, NNG_OPT_SENDBUF, BURST * bench_threads) == 0);
    CHECK(nng_listen(receiver, "inproc://bench", NULL, 0) == 0);
    CHECK(nng_dial(sender, "inproc://bench", NULL, 0) == 0);
    uint64_t result = bench_run(bench_worker);
    CHECK(nng_socket_close(sender) == 0 && nng_socket_close(receiver) == 0);
    nng_fini();
    return bench_finish(result);
}

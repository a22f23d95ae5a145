/* The small server that every program of the corpus runs in.
 *
 * Each program is one bug; built with -DFIXED it is the bug's fixed twin. Its `atomic:` line
 * names the function that should be atomic. It exits with 1 when the bug has done its damage.
 * Nothing here helps a bug to fire: no sleeps, no pipes, no yields.
 *
 * serve, log_line and count_request are not atomic either, harmlessly, as in any real server.
 * They are what `atomsan infer` has to rank below the bug.
 */
#ifndef SERVER_H
#define SERVER_H

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                        \
    do {                                                        \
        if (!(condition)) {                                     \
            fprintf(stderr, "check failed: %s\n", #condition); \
            _Exit(1);                                           \
        }                                                       \
    } while (0)

typedef void (*request)(void);

static pthread_mutex_t sequence_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t stats_lock = PTHREAD_MUTEX_INITIALIZER;
int log_sequence, log_length, requests_served, bytes_sent;
struct { int sequence; const char *text; } log_lines[64];

void log_line(const char *text) {
    pthread_mutex_lock(&sequence_lock);
    int sequence = log_sequence++;
    pthread_mutex_unlock(&sequence_lock);

    pthread_mutex_lock(&log_lock);
    int slot = log_length++ % 64;
    log_lines[slot].sequence = sequence;
    log_lines[slot].text = text;
    pthread_mutex_unlock(&log_lock);
}

void add_to_counter(int *counter, int amount) {
    pthread_mutex_lock(&stats_lock);
    *counter += amount;
    pthread_mutex_unlock(&stats_lock);
}

void count_request(void) {
    add_to_counter(&requests_served, 1);
    add_to_counter(&bytes_sent, 512);
}

void serve(request handler) {
    log_line("accepted");
    handler();
    count_request();
    log_line("closed");
}

static void *worker(void *handler) {
    serve(*(request *)handler);
    return NULL;
}

/* Serves each request once, on a thread of its own. `third` may be null. */
static inline void serve_all(request first, request second, request third) {
    request handlers[] = {first, second, third};
    pthread_t threads[3];
    int count = third ? 3 : 2;
    for (int i = 0; i < count; i++) CHECK(pthread_create(&threads[i], NULL, worker, &handlers[i]) == 0);
    for (int i = 0; i < count; i++) pthread_join(threads[i], NULL);
}

/* Where a bug drops its lock for a moment, and its twin does not. */
#ifdef FIXED
#define UNLESS_FIXED(statement) ((void)0)
#else
#define UNLESS_FIXED(statement) statement
#endif

#endif

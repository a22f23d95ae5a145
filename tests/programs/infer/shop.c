/* One thread runs each function, and another always gets in at its worst moment.
 * With -DFIXED, `sell` is atomic.
 */
#include <pthread.h>

#include "steps.h"

static pthread_mutex_t stock_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t stats_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
int stock = 100, hits, lines;

enum { INTRUDE, INTRUDED };

STEP_UNSEEN static void step_aside(void) {
    step_post(INTRUDE);
    step_wait(INTRUDED);
}

NOINLINE void count_hit(void) {
    pthread_mutex_lock(&stats_lock);
    hits++;
    pthread_mutex_unlock(&stats_lock);
}

NOINLINE void log_line(void) {
    pthread_mutex_lock(&log_lock);
    lines++;
    pthread_mutex_unlock(&log_lock);
}

NOINLINE void restock(void) {
    pthread_mutex_lock(&stock_lock);
    stock += 2;
    pthread_mutex_unlock(&stock_lock);
}

NOINLINE void account(void) {
    count_hit();
    step_aside();
    log_line();
}

NOINLINE void sell(void) {
#ifdef LOGGED
    count_hit();
    step_aside();
#endif
    pthread_mutex_lock(&stock_lock);
    int left = stock;
#ifndef FIXED
    pthread_mutex_unlock(&stock_lock);
    step_aside();
    pthread_mutex_lock(&stock_lock);
#endif
    stock = left - 1;
    pthread_mutex_unlock(&stock_lock);
}

NOINLINE void handle(void) {
    account();
    sell();
    __asm__ volatile("");
}

static void *intruder(void *unused) {
    for (;;) {
        step_wait(INTRUDE);
        count_hit();
        log_line();
        restock();
        step_post(INTRUDED);
    }
    return unused;
}

static void *customer(void *unused) {
    handle();
    return unused;
}

NOINLINE void serve_and_join(void) {
    pthread_t thread;
    log_line();
    pthread_create(&thread, NULL, customer, NULL);
    pthread_join(thread, NULL);
    log_line();
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, intruder, NULL);
    serve_and_join();
}

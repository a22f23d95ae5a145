/* `consume` waits for another thread in the way that its argument names. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <threads.h>
#include <time.h>

#include "steps.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static mtx_t c11_mutex;
static cnd_t c11_filled;
static int items;
static atomic_int flag;
static const char *how;

static int is(const char *name) { return strcmp(how, name) == 0; }

STEP_UNSEEN static void let_producer_run_once(void) {
    static int done;
    if (!done++) step_post(0);
}

static void wait_on_condition(void) {
    struct timespec far = {time(NULL) + 3600, 0};
    pthread_mutex_lock(&mutex);
    while (!items) {
        let_producer_run_once();
        if (is("timed")) pthread_cond_timedwait(&filled, &mutex, &far);
        else if (is("clock")) pthread_cond_clockwait(&filled, &mutex, CLOCK_REALTIME, &far);
        else pthread_cond_wait(&filled, &mutex);
    }
    pthread_mutex_unlock(&mutex);
}

NOINLINE void consume(void) {
    if (is("barrier")) {
        items = 0;
        let_producer_run_once();
        pthread_barrier_wait(&barrier);
    } else if (is("spin")) {
        while (!atomic_load(&flag)) let_producer_run_once();
    } else if (is("c11")) {
        mtx_lock(&c11_mutex);
        while (!items) let_producer_run_once(), cnd_wait(&c11_filled, &c11_mutex);
        mtx_unlock(&c11_mutex);
    } else {
        wait_on_condition();
    }
    items--;
}

static int produce(void *unused) {
    step_wait(0);
    mtx_lock(&c11_mutex);
    pthread_mutex_lock(&mutex);
    items++;
    pthread_mutex_unlock(&mutex);
    mtx_unlock(&c11_mutex);
    pthread_cond_signal(&filled);
    cnd_signal(&c11_filled);
    atomic_store(&flag, 1);
    if (is("barrier")) pthread_barrier_wait(&barrier);
    return unused ? 0 : 7;
}

int main(int count, char **arguments) {
    how = arguments[count - 1];
    pthread_barrier_init(&barrier, NULL, 2);
    mtx_init(&c11_mutex, mtx_plain);
    cnd_init(&c11_filled);
    thrd_t producer;
    int result;
    thrd_create(&producer, produce, NULL);
    consume();
    thrd_join(producer, &result);
    return result != 7;
}

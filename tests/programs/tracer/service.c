/* A service with a lost update in `increment`. For each line of input, two threads take turns to
 * serve a request, so nothing interleaves unless the argument asks for it:
 *
 *   guarded  `increment` holds an outer lock
 *   overlap  the second thread runs inside the first one's gap
 *   busy     a third thread takes a lock of its own as fast as it can
 *
 * With a second argument it serves one round, and reads no input.
 */
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "../steps.h"

enum { SECOND_STARTS, SECOND_DONE };

static pthread_mutex_t *lock, outer = PTHREAD_MUTEX_INITIALIZER, log_lock = PTHREAD_MUTEX_INITIALIZER;
static long value, lines;
static const char *mode = "";

static int is_mode(const char *name) { return strcmp(mode, name) == 0; }

NOINLINE static long get(void) {
    pthread_mutex_lock(lock); /* first taken */
    long seen = value;
    pthread_mutex_unlock(lock);
    return seen;
}

NOINLINE static void put(long next) {
    pthread_mutex_lock(lock);
    value = next;
    pthread_mutex_unlock(lock);
}

static void let_second_run(void) {
    step_post(SECOND_STARTS);
    step_wait(SECOND_DONE);
}

NOINLINE void increment(int pauses) {
    int is_guarded = is_mode("guarded");
    if (is_guarded) pthread_mutex_lock(&outer);
    long seen = get();
    if (pauses) let_second_run();
    put(seen + 1);
    if (is_guarded) pthread_mutex_unlock(&outer);
}

NOINLINE static void log_line(void) {
    pthread_mutex_lock(&log_lock);
    lines++;
    pthread_mutex_unlock(&log_lock);
}

/* It only passes the call on. */
NOINLINE int wrapper(int pauses) {
    increment(pauses);
    return pauses + 1;
}

/* It only repeats one locked step. */
NOINLINE void log_lines(int count) {
    while (count--) log_line();
}

/* It waits for events, so it is not meant to be atomic. */
NOINLINE int event_loop(int pauses) {
    wrapper(pauses);
    poll(NULL, 0, 0);
    log_lines(3);
    return 0;
}

static void *second(void *unused) {
    for (;;) {
        step_wait(SECOND_STARTS);
        event_loop(0);
        step_post(SECOND_DONE);
    }
    return unused;
}

static void *spin(void *unused) {
    static pthread_mutex_t hot = PTHREAD_MUTEX_INITIALIZER;
    for (;;) {
        pthread_mutex_lock(&hot);
        pthread_mutex_unlock(&hot);
    }
    return unused;
}

int main(int argc, char **argv) {
    pthread_t thread;
    if (argc > 1) mode = argv[1];
    lock = calloc(1, sizeof *lock);
    pthread_create(&thread, NULL, second, NULL);
    if (is_mode("busy")) pthread_create(&thread, NULL, spin, NULL);
    while (argc > 2 || step_ready()) {
        event_loop(is_mode("overlap"));
        let_second_run();
        if (argc > 2) break;
    }
    return 0;
}

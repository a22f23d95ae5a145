/* Acts out the trace on standard input, one event at a time, through the runtime's own hooks.
 * A line is "THREAD OP TARGET LENGTH". */
#include <atomsan.h>
#include <pthread.h>
#include <stdio.h>

#include "steps.h"

#define THREADS 8
#define DONE THREADS

void __tsan_read1(void *), __tsan_read2(void *), __tsan_read4(void *), __tsan_read8(void *);
void __tsan_write1(void *), __tsan_write2(void *), __tsan_write4(void *), __tsan_write8(void *);
void __tsan_read_range(void *, size_t), __tsan_write_range(void *, size_t);
void AnnotateRWLockAcquired(const char *, int, void *, long);
void AnnotateRWLockReleased(const char *, int, void *, long);
void AnnotateNewMemory(const char *, int, void *, size_t);

/* It straddles two chunks of shadow memory. */
static char space[1 << 17] __attribute__((aligned(1 << 16)));
static char *const memory = space + (1 << 16) - 8;
static char op;
static long target, length;

STEP_UNSEEN static void read_bytes(char *at) {
    if (length == 1) __tsan_read1(at);
    else if (length == 2) __tsan_read2(at);
    else if (length == 4) __tsan_read4(at);
    else if (length == 8) __tsan_read8(at);
    else __tsan_read_range(at, length);
}

STEP_UNSEEN static void write_bytes(char *at) {
    if (length == 1) __tsan_write1(at);
    else if (length == 2) __tsan_write2(at);
    else if (length == 4) __tsan_write4(at);
    else if (length == 8) __tsan_write8(at);
    else __tsan_write_range(at, length);
}

STEP_UNSEEN static void *act(void *thread) {
    for (;;) {
        step_wait((long)thread);
        char *at = memory + target;
        switch (op) {
        case '[': ATOMSAN_BEGIN(); break;
        case ']': ATOMSAN_END(); break;
        case 'r': read_bytes(at); break;
        case 'w': write_bytes(at); break;
        case 'a': AnnotateRWLockAcquired("", 0, at, length); break;
        case 'u': AnnotateRWLockReleased("", 0, at, length); break;
        case 'f': AnnotateNewMemory("", 0, at, length); break;
        }
        step_post(DONE);
    }
    return NULL;
}

STEP_UNSEEN int main(void) {
    pthread_t handle;
    for (long thread = 0; thread < THREADS; thread++) pthread_create(&handle, NULL, act, (void *)thread);
    int thread;
    while (scanf("%d %c %ld %ld", &thread, &op, &target, &length) == 4) {
        step_post(thread);
        step_wait(DONE);
    }
    return 0;
}

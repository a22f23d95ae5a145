/* The program's own malloc, with a lock that every thread takes. */
#include <pthread.h>
#include <string.h>

#include "steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(16) char arena[1 << 22];
static size_t used;

NOINLINE void *malloc(size_t size) {
    pthread_mutex_lock(&lock);
    void *block = arena + used;
    used += (size + 15) & ~15ul;
    pthread_mutex_unlock(&lock);
    return block;
}

NOINLINE void *calloc(size_t count, size_t size) { return malloc(count * size); }
NOINLINE void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }
NOINLINE void free(void *block) { (void)block; }

static void *volatile blocks[3];
static volatile int shared;

NOINLINE void allocate_twice(void) {
    blocks[0] = malloc(10);
    step_post(0);
    step_wait(1);
    blocks[1] = malloc(10);
}

NOINLINE void read_twice(void) {
    (void)shared;
    step_post(0);
    step_wait(1);
    (void)shared;
}

static void *intrude(void *unused) {
    step_wait(0);
    blocks[2] = malloc(10);
    step_post(1);
    step_wait(0);
    shared = 1;
    step_post(1);
    return unused;
}

int main(void) {
    pthread_t intruder;
    pthread_create(&intruder, NULL, intrude, NULL);
    allocate_twice();
    read_twice();
    return pthread_join(intruder, NULL);
}

/* A replacement for malloc, to link into a program or to build as a library. */
#include <pthread.h>
#include <string.h>

static pthread_mutex_t arena_lock = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(16) char arena[1 << 22];
static volatile size_t used, freed;

__attribute__((noinline)) void *arena_take(size_t size) {
    pthread_mutex_lock(&arena_lock);
    char *block = arena + used;
    used += (size + 31) / 16 * 16;
    pthread_mutex_unlock(&arena_lock);
    return block;
}

/* When optimised, both of these end in a jump. */
void *malloc(size_t size) { return arena_take(size); }
void free(void *block) {
    pthread_mutex_lock(&arena_lock);
    freed += block != NULL;
    pthread_mutex_unlock(&arena_lock);
}

void *calloc(size_t count, size_t size) { return arena_take(count * size); }
void *realloc(void *block, size_t size) {
    void *larger = arena_take(size);
    return block ? memmove(larger, block, size) : larger;
}

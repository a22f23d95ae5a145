// A pool is built outside the lock on first use, so two threads can each build one.
// atomic: get_pool
#include "server.h"

struct pool { int connections; };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
struct pool *shared_pool, *seen[2];

struct pool *get_pool(void) {
    pthread_mutex_lock(&lock);
    struct pool *pool = shared_pool;
    if (!pool) {
        UNLESS_FIXED(pthread_mutex_unlock(&lock));
        pool = calloc(1, sizeof *pool);
        UNLESS_FIXED(pthread_mutex_lock(&lock));
        shared_pool = pool;
    }
    pthread_mutex_unlock(&lock);
    return pool;
}

static void query(void) { seen[0] = get_pool(); }
static void report(void) { seen[1] = get_pool(); }

int main(void) {
    serve_all(query, report, NULL);
    CHECK(seen[0] == seen[1]);
}

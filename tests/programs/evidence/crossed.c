/* Two calls of `bump` overlap, and the one that closes the first cycle loses nothing. */
#include <pthread.h>

#include "steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
#define LOCKED(statement) do { pthread_mutex_lock(&lock); statement; pthread_mutex_unlock(&lock); } while (0)

enum { FIRST_HOLDS, SECOND_HAS_READ, FIRST_IS_DONE };
int references, value;

NOINLINE void bump(int is_first) {
    int seen;
    LOCKED(references++);
    if (is_first) step_post(FIRST_HOLDS), step_wait(SECOND_HAS_READ);
    LOCKED(seen = value);
    if (!is_first) step_post(SECOND_HAS_READ), step_wait(FIRST_IS_DONE);
    LOCKED(value = seen + 1);
    LOCKED(references--);
}

static void *second(void *unused) {
    step_wait(FIRST_HOLDS);
    bump(0);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, second, NULL);
    bump(1);
    step_post(FIRST_IS_DONE);
    pthread_join(thread, NULL);
}

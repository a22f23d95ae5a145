/* `await` waits for a condition that another thread sets, which is correct. It uses only what
 * every C library has. */
#include "cases.h"

static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int done;

static void finish(void) {
    pthread_mutex_lock(&lock);
    done = 1;
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&lock);
}

NOINLINE void await(void) {
    pthread_mutex_lock(&lock);
    begin_intrusion(finish);
    while (!done) pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    start_intruder();
    await();
    end_intrusion();
    return 0;
}

/* One bug, interrupted alone or just after another thread's violation. The edge that closed that
 * thread's cycle is missing from the graph, so this one's cycle has other ends.
 *
 * The argument has one letter for each step. `v` is the victim, `e` a thread that is interrupted
 * earlier in the same function and `o` one that is in another. `s` spends some money.
 */
#include <pthread.h>
#include <string.h>

#include "steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static const char THREADS[] = "veos";
enum { VICTIM, EARLIER, OTHER, SPENDER, DONE };
int balance = 100;

STEP_UNSEEN static void step_yield(long thread) {
    step_post(DONE);
    step_wait(thread);
}

NOINLINE void withdraw(long thread, int amount) {
    pthread_mutex_lock(&lock);
    int covered = balance >= amount;
    pthread_mutex_unlock(&lock);
    step_yield(thread);
    pthread_mutex_lock(&lock);
    if (covered && amount) balance -= amount;
    pthread_mutex_unlock(&lock);
}

NOINLINE void other(long thread) {
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
    step_yield(thread);
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
}

static void *work(void *argument) {
    long thread = (long)argument;
    for (step_wait(thread);; step_yield(thread)) {
        if (thread == OTHER) {
            other(thread);
        } else if (thread == SPENDER) {
            pthread_mutex_lock(&lock);
            balance -= 1;
            pthread_mutex_unlock(&lock);
        } else {
            withdraw(thread, thread == VICTIM ? 10 : 0);
        }
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    for (long n = 0; n < DONE; n++) pthread_create(&thread, NULL, work, (void *)n);
    for (const char *step = argv[argc - 1]; *step; step++) {
        step_post(strchr(THREADS, *step) - THREADS);
        step_wait(DONE);
    }
}

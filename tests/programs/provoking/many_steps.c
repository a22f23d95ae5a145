/* The key is loaded twice if a thread gets in between `lookup` and `fill`. Many harmless sites
 * come before that gap, and a pause at any of them uses up the rival, which comes only once. */
#include <assert.h>
#include <pthread.h>

#include "../steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int present, loads;
_Atomic int probes;

static void probe(int depth) {
    probes++;
    if (depth == 0) return;
    probe(depth - 1);
    probe(depth - 1);
}

int lookup(void) {
    probe(5);
    pthread_mutex_lock(&lock);
    int found = present;
    pthread_mutex_unlock(&lock);
    return found;
}

void fill(void) {
    pthread_mutex_lock(&lock);
#ifdef FIXED
    if (!present)
#endif
        loads++;
    present = 1;
    pthread_mutex_unlock(&lock);
}

void get_or_load(void) {
    if (!lookup()) fill();
}

static void *rival(void *unused) {
    step_wait(0);
    usleep(2000);
    get_or_load();
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, rival, NULL);
    step_post(0);
    get_or_load();
    pthread_join(thread, NULL);
    assert(loads == 1);
}

/* The reader crashes under the lock that `replace` needs next, so the cycle never closes. */
#include <pthread.h>
#include <unistd.h>

#include "../steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int first = 1, second = 2, *current = &first;

void replace(void) {
    pthread_mutex_lock(&lock);
    current = NULL;
    pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock);
    current = &second;
    pthread_mutex_unlock(&lock);
}

static void *reader(void *unused) {
    step_wait(0);
    usleep(2000);
    pthread_mutex_lock(&lock);
    first = *current;
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, reader, NULL);
    step_post(0);
    replace();
    pthread_join(thread, NULL);
}

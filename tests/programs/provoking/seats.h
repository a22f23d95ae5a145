/* `book` takes the lock twice, unless FIXED. `rival` comes once, and so must not come too early. */
#include <pthread.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int seats = 10;

void book(void) {
    pthread_mutex_lock(&lock);
    int left = seats;
#ifndef FIXED
    pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock);
#endif
    seats = left - 1;
    pthread_mutex_unlock(&lock);
}

void *rival(void *unused) {
    pthread_mutex_lock(&lock);
    seats--;
    pthread_mutex_unlock(&lock);
    return unused;
}

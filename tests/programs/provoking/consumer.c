/* Both threads take a job from a semaphore, which they never post. */
#include <semaphore.h>

#include "seats.h"

static sem_t jobs;

static void *consume(void *unused) {
    sem_wait(&jobs);
    return rival(unused);
}

int main(void) {
    pthread_t thread;
    sem_init(&jobs, 0, 2);
    pthread_create(&thread, NULL, consume, NULL);
    sem_wait(&jobs);
    book();
    pthread_join(thread, NULL);
}

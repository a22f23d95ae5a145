/* For each line of input, another thread gets in between the two halves of `book`. */
#include <pthread.h>
#include <stdio.h>

#include "../steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int seats = 1000;

int seats_left(void) {
    pthread_mutex_lock(&lock);
    int left = seats;
    pthread_mutex_unlock(&lock);
    return left;
}

void set_seats(int left) {
    pthread_mutex_lock(&lock);
    seats = left;
    pthread_mutex_unlock(&lock);
}

void book(void) {
    int left = seats_left();
    step_post(0);
    step_wait(1);
    set_seats(left - 1);
}

static void *restock(void *unused) {
    for (;;) {
        step_wait(0);
        set_seats(1000);
        step_post(1);
    }
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, restock, NULL);
    while (step_ready()) book();
}

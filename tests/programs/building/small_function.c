/* `withdraw` is small, static and called once, so every optimiser would inline it. */
#include <pthread.h>

#include "../steps.h"

int balance = 10;

static void withdraw(void) {
    int seen = balance;
    step_post(0);
    step_wait(1);
    balance = seen - 1;
}

static void *rival(void *unused) {
    step_wait(0);
    balance = 0;
    step_post(1);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, rival, NULL);
    withdraw();
    pthread_join(thread, NULL);
}

/* Check-then-act: `withdraw` checks the balance in one critical section and spends it in the next.
 * Under -DFIXED it holds the lock throughout. With an argument, each line of input runs one round.
 */
#include <pthread.h>
#include <stdio.h>

#include "steps.h"

pthread_mutex_t account_lock = PTHREAD_MUTEX_INITIALIZER;
int balance;

NOINLINE void withdraw(int amount) {
    pthread_mutex_lock(&account_lock);
    int enough = balance >= amount;
#ifdef FIXED
    step_post(0);
    step_wait(1);
#else
    pthread_mutex_unlock(&account_lock); /* check */
    step_post(0);
    step_wait(2);
    pthread_mutex_lock(&account_lock); /* act */
#endif
    if (enough) balance -= amount;
    pthread_mutex_unlock(&account_lock);
}

NOINLINE void drain(void) {
    pthread_mutex_lock(&account_lock); /* intrude */
    balance = 0;
    pthread_mutex_unlock(&account_lock); /* leave */
}

static void *intruder(void *unused) {
    for (;;) {
        step_wait(0);
        step_post(1);
        drain();
        step_post(2);
    }
    return unused;
}

static void one_round(void) {
    balance = 100;
    withdraw(60);
#ifdef FIXED
    step_wait(2);
#else
    step_wait(1);
#endif
    printf("balance %d\n", balance);
    fflush(stdout);
}

int main(int argc, char **argv) {
    pthread_t thread;
    pthread_create(&thread, NULL, intruder, argv);
    if (argc == 1) one_round();
    while (argc > 1 && step_ready()) one_round();
    return 0;
}

/* bank.c with its bug fixed: withdraw checks and debits in one critical section. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct account {
    pthread_mutex_t lock;
    int balance;
};

struct account account = {PTHREAD_MUTEX_INITIALIZER, 0};

static void count_notes(void) { usleep(1000); }

__attribute__((noinline)) int withdraw(int amount) {
    pthread_mutex_lock(&account.lock);
    int covered = account.balance >= amount;
    if (covered) account.balance -= amount;
    pthread_mutex_unlock(&account.lock);

    if (covered) count_notes();
    return covered;
}

static void *cash_machine(void *unused) {
    while (withdraw(10)) {}
    return unused;
}

int main(int argc, char **argv) {
    int days = argc > 1 ? atoi(argv[1]) : 1;
    for (int day = 0; day < days; day++) {
        pthread_t machines[4];
        account.balance = 1010;
        for (int i = 0; i < 4; i++) pthread_create(&machines[i], NULL, cash_machine, NULL);
        for (int i = 0; i < 4; i++) pthread_join(machines[i], NULL);
    }
    printf("closing balance: %d\n", account.balance);
}

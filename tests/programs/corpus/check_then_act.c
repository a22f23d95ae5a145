// A balance is checked in one critical section and debited in the next.
// atomic: withdraw
#include "server.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int balance = 100;

void withdraw(int amount) {
    pthread_mutex_lock(&lock);
    int covered = balance >= amount;
    UNLESS_FIXED(pthread_mutex_unlock(&lock));
    UNLESS_FIXED(pthread_mutex_lock(&lock));
    if (covered) balance -= amount;
    pthread_mutex_unlock(&lock);
}

static void pay_rent(void) { withdraw(80); }
static void buy_food(void) { withdraw(30); }

int main(void) {
    serve_all(pay_rent, buy_food, NULL);
    CHECK(balance >= 0);
}

// An audit locks one account at a time, and counts money twice as it moves.
// atomic: total_funds
#include "server.h"

struct account { pthread_mutex_t lock; int balance; };

struct account checking = {PTHREAD_MUTEX_INITIALIZER, 60};
struct account savings = {PTHREAD_MUTEX_INITIALIZER, 40};

int total_funds(void) {
    pthread_mutex_lock(&checking.lock);
    int total = checking.balance;
    UNLESS_FIXED(pthread_mutex_unlock(&checking.lock));
    pthread_mutex_lock(&savings.lock);
    total += savings.balance;
    pthread_mutex_unlock(&savings.lock);
#ifdef FIXED
    pthread_mutex_unlock(&checking.lock);
#endif
    return total;
}

static void audit(void) { CHECK(total_funds() == 100); }

static void save(void) {
    pthread_mutex_lock(&checking.lock);
    pthread_mutex_lock(&savings.lock);
    checking.balance -= 10;
    savings.balance += 10;
    pthread_mutex_unlock(&savings.lock);
    pthread_mutex_unlock(&checking.lock);
}

int main(void) { serve_all(audit, save, NULL); }

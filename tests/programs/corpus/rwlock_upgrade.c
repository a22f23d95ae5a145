// A read lock is traded for a write lock, and what it found is trusted afterwards.
// atomic: take_free_seat
#include "server.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
int seats[4];

void take_free_seat(int passenger) {
#ifdef FIXED
    pthread_rwlock_wrlock(&lock);
#else
    pthread_rwlock_rdlock(&lock);
#endif
    int seat = 0;
    while (seats[seat] != 0) seat++;
    UNLESS_FIXED(pthread_rwlock_unlock(&lock));
    UNLESS_FIXED(pthread_rwlock_wrlock(&lock));
    seats[seat] = passenger;
    pthread_rwlock_unlock(&lock);
}

static void first_passenger(void) { take_free_seat(1); }
static void second_passenger(void) { take_free_seat(2); }

int main(void) {
    serve_all(first_passenger, second_passenger, NULL);
    CHECK(seats[0] + seats[1] == 3);
}

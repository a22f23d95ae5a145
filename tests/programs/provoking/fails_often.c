/* Two threads book at once, and often lose a booking without any help. A pause inside `set_seats`
 * loses one too, but that function is not at fault. */
#include <assert.h>
#include <pthread.h>

#define BOOKINGS 300

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t start;
int seats = 2 * BOOKINGS;

int seats_left(void) {
    pthread_mutex_lock(&lock);
    int left = seats;
    pthread_mutex_unlock(&lock);
    return left;
}

void set_seats(int left) {
    seats_left();
    pthread_mutex_lock(&lock);
    seats = left;
    pthread_mutex_unlock(&lock);
}

void book(void) { set_seats(seats_left() - 1); }

static void *clerk(void *unused) {
    pthread_barrier_wait(&start);
    for (int i = 0; i < BOOKINGS; i++) book();
    return unused;
}

int main(void) {
    pthread_t threads[2];
    pthread_barrier_init(&start, NULL, 2);
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], NULL, clerk, NULL);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    assert(seats == 0);
}

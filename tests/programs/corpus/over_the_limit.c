// A limit is tested under a spinlock and the slot is taken under it again.
// atomic: admit
#include "server.h"

static pthread_spinlock_t lock;
int connections = 9;

void admit(void) {
    pthread_spin_lock(&lock);
    if (connections < 10) {
        UNLESS_FIXED(pthread_spin_unlock(&lock));
        UNLESS_FIXED(pthread_spin_lock(&lock));
        connections++;
    }
    pthread_spin_unlock(&lock);
}

int main(void) {
    pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
    serve_all(admit, admit, admit);
    CHECK(connections == 10);
}

// A getter and a setter each take the lock, and an update between them is lost.
// atomic: add_votes
#include "server.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int votes;

int get_votes(void) {
    pthread_mutex_lock(&lock);
    int value = votes;
    pthread_mutex_unlock(&lock);
    return value;
}

void set_votes(int value) {
    pthread_mutex_lock(&lock);
    votes = value;
    pthread_mutex_unlock(&lock);
}

void add_votes(int more) {
#ifdef FIXED
    pthread_mutex_lock(&lock);
    votes += more;
    pthread_mutex_unlock(&lock);
#else
    set_votes(get_votes() + more);
#endif
}

static void vote(void) { add_votes(1); }

int main(void) {
    serve_all(vote, vote, NULL);
    CHECK(get_votes() == 2);
}

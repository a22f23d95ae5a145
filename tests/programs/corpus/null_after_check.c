// A pointer is tested, nulled by another thread, then used.
// atomic: describe_session
#include "server.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
const char *volatile current_query = "SELECT 1";
size_t described;

void describe_session(void) {
#ifdef FIXED
    pthread_mutex_lock(&lock);
#endif
    if (current_query) {
        const char *query = current_query;
        CHECK(query != NULL);
        described = strlen(query);
    }
#ifdef FIXED
    pthread_mutex_unlock(&lock);
#endif
}

static void end_query(void) {
    pthread_mutex_lock(&lock);
    current_query = NULL;
    pthread_mutex_unlock(&lock);
}

int main(void) { serve_all(describe_session, end_query, NULL); }

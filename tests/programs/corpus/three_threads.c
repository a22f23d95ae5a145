// A new key reaches the signer before the verifier, and a message overtakes it.
// No two of the three threads form a cycle on their own.
// atomic: rotate_key
#include <semaphore.h>

#include "server.h"

static pthread_mutex_t signer_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t verifier_lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t sent;
int signing_key = 1, newest_trusted_key = 1, message_key;

void rotate_key(int key) {
    pthread_mutex_lock(&signer_lock);
    signing_key = key;
#ifdef FIXED
    pthread_mutex_lock(&verifier_lock);
    pthread_mutex_unlock(&signer_lock);
#else
    pthread_mutex_unlock(&signer_lock);
    pthread_mutex_lock(&verifier_lock);
#endif
    newest_trusted_key = key;
    pthread_mutex_unlock(&verifier_lock);
}

static void rotate(void) { rotate_key(2); }

static void sign(void) {
    pthread_mutex_lock(&signer_lock);
    message_key = signing_key;
    pthread_mutex_unlock(&signer_lock);
    sem_post(&sent);
}

static void verify(void) {
    sem_wait(&sent);
    pthread_mutex_lock(&verifier_lock);
    int trusted = message_key <= newest_trusted_key;
    pthread_mutex_unlock(&verifier_lock);
    CHECK(trusted);
}

int main(void) {
    sem_init(&sent, 0, 0);
    serve_all(rotate, sign, verify);
}

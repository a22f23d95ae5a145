/* One cycle through two locks that the code calls by one name. */
#define _GNU_SOURCE
#include "interrupt.h"

struct account { long balance; pthread_mutex_t lock; };

NOINLINE static void touch(struct account *account) {
    pthread_mutex_lock(&account->lock);
    pthread_mutex_unlock(&account->lock);
}

static void *audit(void *accounts) {
    pthread_setname_np(pthread_self(), "<auditor>");
    step_wait(0);
    touch(((struct account **)accounts)[0]);
    touch(((struct account **)accounts)[1]);
    step_post(1);
    return NULL;
}

NOINLINE void transfer(struct account *from, struct account *to) {
    touch(from);
    PAUSE(1);
    touch(to);
}

NOINLINE static void start_audit(pthread_t *thread, struct account **accounts) {
    if (pthread_create(thread, NULL, audit, accounts) != 0) abort();
}

int main(void) {
    struct account *accounts[] = {calloc(1, sizeof **accounts), calloc(1, sizeof **accounts)};
    pthread_t thread;
    start_audit(&thread, accounts);
    transfer(accounts[0], accounts[1]);
    return pthread_join(thread, NULL);
}

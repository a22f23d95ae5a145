/* Preloaded into a server, this gives one reply in a thousand a lost update. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <sys/socket.h>

#define WHOLE __attribute__((noipa))

static pthread_mutex_t quota_lock = PTHREAD_MUTEX_INITIALIZER;
static long quota_used;

WHOLE static long get_quota(void) {
    pthread_mutex_lock(&quota_lock);
    long used = quota_used;
    pthread_mutex_unlock(&quota_lock);
    return used;
}

WHOLE static void set_quota(long used) {
    pthread_mutex_lock(&quota_lock);
    quota_used = used;
    pthread_mutex_unlock(&quota_lock);
}

WHOLE static void charge_quota(void) { set_quota(get_quota() + 1); }

ssize_t sendmsg(int socket, const struct msghdr *message, int flags) {
    static __thread ssize_t (*real)(int, const struct msghdr *, int);
    static __thread unsigned replies;
    if (!real) real = dlsym(RTLD_NEXT, "sendmsg");
    if (++replies % 1000 == 0) charge_quota();
    return real(socket, message, flags);
}

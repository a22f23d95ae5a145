/* Another thread's deposit lands inside `withdraw`, or after it. The argument says how the balance
 * is protected: by "two-locks" (a bug), "one-lock", "atomic" (a bug) or "nothing" (a data race). */
#include <pthread.h>
#include <string.h>

#include "steps.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
long balance = 100;
static const char *way;

static int is(const char *name) { return strcmp(way, name) == 0; }
static int has_lock(void) { return is("two-locks") || is("one-lock"); }

static long load(void) { return is("atomic") ? __atomic_load_n(&balance, __ATOMIC_SEQ_CST) : balance; }

static void store(long value) {
    if (is("atomic"))
        __atomic_store_n(&balance, value, __ATOMIC_SEQ_CST);
    else
        balance = value;
}

NOINLINE void withdraw(void) {
    if (has_lock()) pthread_mutex_lock(&lock);
    long seen = load();
    if (is("two-locks")) pthread_mutex_unlock(&lock);
    step_post(0);
    if (!is("one-lock")) step_wait(1);
    if (is("two-locks")) pthread_mutex_lock(&lock);
    store(seen - 10);
    if (has_lock()) pthread_mutex_unlock(&lock);
}

static void *deposit(void *unused) {
    step_wait(0);
    if (has_lock()) pthread_mutex_lock(&lock);
    store(load() + 10);
    if (has_lock()) pthread_mutex_unlock(&lock);
    step_post(1);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t thread;
    way = argv[argc - 1];
    pthread_create(&thread, NULL, deposit, NULL);
    withdraw();
    return pthread_join(thread, NULL);
}

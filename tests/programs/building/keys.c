/* One scenario for each table of the config, chosen by the argument. */
#include <stdatomic.h>
#include <string.h>

#include "intrusion.h"

long balance;
atomic_int spinning;

/* Markers as people write them, with nothing inside. */
NOINLINE void txn_begin(void) { __asm__ volatile(""); }
NOINLINE void txn_commit(void) { __asm__ volatile(""); }

NOINLINE void in_region(void) {
    txn_begin();
    UPDATE(balance);
    txn_commit();
}

NOINLINE void after_region(void) {
    txn_begin();
    txn_commit();
    UPDATE(balance);
}

NOINLINE void log_count(void) { UPDATE(balance); }
NOINLINE void logging(void) { log_count(); }

NOINLINE int spin_try(atomic_int *lock) {
    int unlocked = 0;
    return *lock == unlocked && atomic_compare_exchange_strong(lock, &unlocked, 1);
}
NOINLINE void spin_unlock(atomic_int *lock) { *lock = 0; }

NOINLINE void holding(void) {
    spin_try(&spinning);
    LET_INTRUDER_IN();
    spin_unlock(&spinning);
}

static void *contender(void *unused) {
    step_wait(0);
    spin_try(&spinning);
    step_post(1);
    return unused;
}

int main(int count, char **arguments) {
    const char *scenario = arguments[count - 1];
    if (strcmp(scenario, "in_region") == 0) INTRUDE(balance, in_region());
    while (strcmp(scenario, "server") == 0 && step_ready()) INTRUDE(balance, in_region());
    if (strcmp(scenario, "after_region") == 0) INTRUDE(balance, after_region());
    if (strcmp(scenario, "logging") == 0) INTRUDE(balance, logging());
    if (strcmp(scenario, "holding") == 0) {
        pthread_t thread;
        pthread_create(&thread, 0, contender, 0);
        holding();
        pthread_join(thread, 0);
    }
    return 0;
}

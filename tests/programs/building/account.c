/* `withdraw` loses an update. -DLIBRARY leaves out main, and -DSERVER repeats it for each line. */
#include <stdio.h>
#include <string.h>

#include "intrusion.h"

struct account {
    long id;
    struct { long pending, balance; } funds[2];
};

struct account account;

NOINLINE void withdraw(void) { UPDATE(account.funds[1].balance); }

NOINLINE void race(void) { INTRUDE(account.funds[1].balance, withdraw()); }

#ifndef LIBRARY
int main(int count, char **arguments) {
#ifdef SERVER
    while (step_ready()) {
        race();
        printf("balance %ld\n", account.funds[1].balance);
        fflush(stdout);
    }
#else
    race();
    puts("finished");
#endif
    if (count > 1 && strcmp(arguments[1], "abort") == 0) abort();
    return count > 1 ? atoi(arguments[1]) : 0;
}
#endif

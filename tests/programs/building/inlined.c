/* `withdraw` is inlined into main. With -DKEPT it also has a body of its own, which never runs. */
#include "intrusion.h"

static long balance;

static inline __attribute__((always_inline)) void withdraw(void) { UPDATE(balance); }

#ifdef KEPT
void (*volatile kept)(void) = withdraw;
#endif

int main(void) {
    INTRUDE(balance, withdraw());
    return 0;
}

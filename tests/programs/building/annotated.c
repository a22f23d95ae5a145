/* Lost updates that only atomsan.h declares. */
#include <atomsan.h>

#include "intrusion.h"

static long balance;

static ATOMSAN_ATOMIC void whole(void) { UPDATE(balance); }

static void marked(void) {
    ATOMSAN_BEGIN();
    UPDATE(balance);
    ATOMSAN_END();
}

static NOINLINE void unmarked(void) { UPDATE(balance); }

int main(void) {
    INTRUDE(balance, whole());
    INTRUDE(balance, marked());
    INTRUDE(balance, unmarked());
    return 0;
}

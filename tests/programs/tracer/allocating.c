/* Two threads use the allocator in turn, which is no conflict. */
#include "cases.h"

NOINLINE static void allocate(void) {
    void *volatile block = malloc(8);
    free(block);
    NO_TAIL_CALL();
}

NOINLINE void ok_allocates(void) {
    allocate();
    intrude(allocate);
    allocate();
}

NOINLINE void bug_locks_too(void) {
    touch();
    allocate();
    touch_again();
}

int main(void) {
    start_intruder();
    ok_allocates();
    bug_locks_too();
    return 0;
}

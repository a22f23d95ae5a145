/* Functions that gcc -O2 splits, clones and inlines. */
#include "cases.h"

struct pair { int first, second; };
static volatile int sink;

#define CLONED static __attribute__((noinline))

CLONED void bug_constant(int times) {
    for (int i = 0; i < times; i++) touch();
    touch_again();
}

CLONED int bug_scalar(struct pair *pair) {
    int second = pair->second;
    touch();
    touch_again();
    return second;
}

void bug_split(int wanted) {
    if (__builtin_expect(!wanted, 1)) return;
    for (int i = 0; i < wanted; i++) sink += getpid() * getppid() + getuid() * getgid();
    for (int i = 0; i < wanted; i++) sink -= geteuid() * getegid() + getpgrp() * getsid(0);
    touch();
    touch_again();
    sink++;
}

static inline __attribute__((always_inline)) void vanished(void) {
    touch();
    touch_again();
}

int main(int argc, char **argv) {
    (void)argv;
    struct pair pair = {argc, argc};
    start_intruder();
    bug_constant(3);
    bug_split(argc);
    bug_split(argc + 1);
    vanished();
    return bug_scalar(&pair) - 1;
}

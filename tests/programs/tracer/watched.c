/* Unlocked accesses to globals. With an argument, waits for a line of input first. */
#include <string.h>

#include "cases.h"

#define ACTION(name, ...) NOINLINE static void name(void) { __VA_ARGS__; NO_TAIL_CALL(); }
#define AROUND(name, own, others) NOINLINE void name(void) { own(); intrude(others); own(); NO_TAIL_CALL(); }

struct { long id; const char *volatile proc_info; long other; } thd = {.proc_info = "sorting"};
struct { volatile int left, right; } halves __attribute__((aligned(8)));
volatile long counter, sink;
char table[64];
/* Fills the debug registers, and the C library has a variable of this name too. */
long re_syntax_options[4];

/* The pattern of the MySQL bug: tested, nulled by another thread, then used. */
ACTION(clearing, thd.proc_info = NULL /* clear */)
NOINLINE void bug_tested_then_used(void) {
    if (thd.proc_info) { /* test */
        intrude(clearing);
        sink = (long)thd.proc_info; /* use */
    }
}

ACTION(reading, sink = counter)
ACTION(writing, counter = 5)
ACTION(adding, __atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST))
ACTION(writing_neighbour, thd.other++)
ACTION(reading_field, sink = (long)thd.proc_info)
ACTION(writing_left, halves.left = 1)
ACTION(writing_right, halves.right = 1)
AROUND(ok_only_reads, reading, reading)
AROUND(bug_read_between_writes, writing, reading)
AROUND(bug_atomic_add, reading, adding)
AROUND(ok_other_field, reading_field, writing_neighbour)
AROUND(ok_other_half, writing_left, writing_right)

/* Optimised, its first instruction is both the probed one and the access. */
NOINLINE void bug_first_instruction(void) {
    long seen = counter;
    intrude(writing);
    counter = seen + 1;
}

static void *newcomer(void *unused) {
    writing();
    step_post(2);
    return unused;
}
ACTION(writing_from_new_thread, pthread_t thread; pthread_create(&thread, NULL, newcomer, NULL); step_wait(2))
AROUND(bug_new_thread, reading, writing_from_new_thread)

int main(int argc, char **argv) {
    (void)argv;
    start_intruder();
    if (argc > 1) step_ready();
    void (*cases[])(void) = {bug_tested_then_used, ok_only_reads, bug_read_between_writes, bug_atomic_add,
                             ok_other_field, ok_other_half, bug_first_instruction, bug_new_thread};
    for (unsigned i = 0; i < sizeof cases / sizeof *cases; i++) cases[i]();
    return table[0];
}

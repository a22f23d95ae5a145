// Two fibers take turns on one thread, by each way of switching. The second argument picks the way.
#include <pthread.h>
#include <sanitizer/tsan_interface.h>
#include <ucontext.h>
#include <unistd.h>

#include <boost/context/fiber.hpp>
#include <cstring>
#include <string>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int funds, current;
static void (*yield)(), (*action)();

#define NOINLINE __attribute__((noinline))
NOINLINE static void add() { pthread_mutex_lock(&lock); funds++; pthread_mutex_unlock(&lock); }
NOINLINE void correct_fiber() { yield(); add(); yield(); asm(""); }
NOINLINE void buggy_fiber() { add(); yield(); add(); asm(""); }

// The scheduler's own variables are left out, as those of a library would be.
#define SCHEDULER __attribute__((no_sanitize("thread"), noinline)) static
alignas(16) static char stacks[2][1 << 16];
static void forever() { for (;;) action(); }

static ucontext_t home, contexts[2];
SCHEDULER void yield_context() { swapcontext(contexts + current, &home); }
SCHEDULER void run_contexts() {
    for (int i = 0; i < 2; i++) {
        getcontext(contexts + i);
        contexts[i].uc_stack = {stacks[i], 0, sizeof stacks[i]};
        makecontext(contexts + i, forever, 0);
    }
    for (int i = 0; i < 10; i++) swapcontext(&home, contexts + (current = i % 2));
}

extern "C" void hop(void **save, void *to);
asm(".text; .type hop, @function; hop: push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15; mov %rsp, (%rdi);"
    "mov %rsi, %rsp; pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret; .size hop, . - hop");
static void *home_sp, *sps[2], *home_fiber, *fibers[2];
#pragma weak __tsan_switch_to_fiber
#pragma weak __tsan_create_fiber
#pragma weak __tsan_get_current_fiber
SCHEDULER void yield_hop() {
    if (home_fiber) __tsan_switch_to_fiber(home_fiber, 0);
    hop(sps + current, home_sp);
}
SCHEDULER void run_hops(bool is_annotated) {
    if (is_annotated) home_fiber = __tsan_get_current_fiber();
    for (int i = 0; i < 2; i++) {
        void **top = (void **)(stacks[i] + sizeof stacks[i]) - 2;
        *top = (void *)forever;
        sps[i] = top - 6;
        if (is_annotated) fibers[i] = __tsan_create_fiber(0);
    }
    for (int i = 0; i < 10; i++) {
        // Downwards first, where the second fiber looks like a callee of the first.
        current = 1 - i % 2;
        if (is_annotated) __tsan_switch_to_fiber(fibers[current], 0);
        hop(&home_sp, sps[current]);
    }
}

static boost::context::fiber homes[2];
SCHEDULER int which() { return current; }
SCHEDULER void choose(int fiber) { current = fiber; }
static void yield_boost() { auto &back = homes[which()]; back = std::move(back).resume(); }
static void run_boost() {
    auto *all = new boost::context::fiber[2];
    for (int i = 0; i < 2; i++) all[i] = {[i](auto &&back) { homes[i] = std::move(back); forever(); return std::move(homes[i]); }};
    for (int i = 0; i < 10; i++) { choose(i % 2); all[i % 2] = std::move(all[i % 2]).resume(); }
}

int main(int, char **argv) {
    std::string way = argv[2];
    action = strcmp(argv[1], "buggy") == 0 ? buggy_fiber : correct_fiber;
    yield = way == "swapcontext" ? yield_context : way == "boost" ? yield_boost : yield_hop;
    way == "swapcontext" ? run_contexts() : way == "boost" ? run_boost() : run_hops(way == "annotated");
    _exit(0);
}

// `abandoned` is left in the way that the argument names. The interleaving that follows is outside
// any transaction, so it must raise no alarm. The one in `later` must.
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include <mutex>
#include <string>
#include <thread>

#include "steps.h"

extern "C" void call_through_c(void (*)());

volatile int shared;
std::string how;
jmp_buf plain_target;
sigjmp_buf signal_target;
ucontext_t outside, inside;
char other_stack[1 << 18];
std::once_flag once;

NOINLINE void interleave() {
    (void)shared;
    step_post(0);
    step_wait(1);
    shared = 2;
}

// From a frame deeper than the one that was left.
NOINLINE void interleave_deeply(int depth) {
    volatile char padding[256];
    padding[0] = 0;
    depth ? interleave_deeply(depth - 1) : interleave();
    (void)padding[0];
}

NOINLINE void later() { interleave(); }

NOINLINE void escape() {
    if (how == "throw" || how == "throw-through-c") throw 1;
    if (how == "throw-through-once") std::call_once(once, [] { throw 1; });
    if (how == "longjmp") longjmp(plain_target, 1);
    if (how == "_longjmp") _longjmp(plain_target, 1);
    if (how == "siglongjmp") siglongjmp(signal_target, 1);
    if (how == "handler" || how == "handler-on-own-stack") raise(SIGUSR1);
    if (how == "swapcontext") swapcontext(&inside, &outside);
    if (how == "pthread_exit") pthread_exit(nullptr);
    if (how == "cancel") pthread_cancel(pthread_self()), pthread_testcancel();
    abort();
}

// The child's frame is never left.
NOINLINE void leave_child() { _exit(shared); }

NOINLINE void abandoned() {
    (void)shared;
    if (how != "vfork") escape();
    if (vfork() == 0) leave_child();
}

void enter() { how == "throw-through-c" ? call_through_c(escape) : abandoned(); }

struct AtThreadExit {
    ~AtThreadExit() { interleave_deeply(8); }
};

void *run(void *) {
    if (how == "pthread_exit" || how == "cancel") {
        thread_local AtThreadExit last;
        enter();
    }
    stack_t stack = {other_stack, 0, sizeof other_stack};
    sigaltstack(&stack, nullptr);
    try {
        if (how == "swapcontext") {
            getcontext(&inside);
            inside.uc_stack = stack;
            makecontext(&inside, enter, 0);
            swapcontext(&outside, &inside);
        } else if (setjmp(plain_target) == 0) {
            if (sigsetjmp(signal_target, 1) == 0) enter();
        }
    } catch (int) {
    }
    interleave_deeply(8);
    return nullptr;
}

int main(int, char **arguments) {
    how = arguments[1];
    struct sigaction action = {};
    action.sa_handler = [](int) { siglongjmp(signal_target, 1); };
    action.sa_flags = how == "handler" ? 0 : SA_ONSTACK;
    sigaction(SIGUSR1, &action, nullptr);
    std::thread intruder([] {
        for (int turn = 0; turn < 2; turn++) step_wait(0), shared = 1, step_post(1);
    });
    pthread_t runner;
    pthread_create(&runner, nullptr, run, nullptr);
    pthread_join(runner, nullptr);
    later();
    intruder.join();
}

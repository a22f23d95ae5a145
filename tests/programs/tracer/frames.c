/* Every way in which a C function's frame can end. */
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include "cases.h"

#if defined(__clang__)
#define TAIL_CALL __attribute__((musttail)) return
#define OPTIMISED NOINLINE
#else
#define TAIL_CALL return
#define OPTIMISED NOINLINE __attribute__((optimize("O2")))
#endif

static volatile int one = 1;
static jmp_buf jump;
static sigjmp_buf signal_jump;

NOINLINE int ok_returns(int which) {
    touch();
    if (which == 0) return one + 1;
    if (which == 1) return getpid();
    return 7;
}

NOINLINE static int finish(int unused) {
    deep(touch_again);
    return one + unused;
}
NOINLINE static int finish_quietly(int unused) { return one + unused; }
/* Only pointers lead to these, so their returns are not probed. */
NOINLINE static int finish_unprobed(int unused) {
    deep(touch_again);
    return one - unused;
}
NOINLINE static int finish_unprobed_quietly(int unused) { return one - unused; }
static int (*volatile pointers[])(int) = {finish_unprobed, finish_unprobed_quietly};

OPTIMISED int bug_tail_call(int n) {
    touch();
    TAIL_CALL finish(n);
}
OPTIMISED int ok_tail_call(int n) {
    touch();
    TAIL_CALL finish_quietly(n);
}
OPTIMISED int bug_indirect_tail_call(int n) {
    touch();
    TAIL_CALL pointers[0](n);
}
OPTIMISED int ok_indirect_tail_call(int n) {
    touch();
    TAIL_CALL pointers[1](n);
}
OPTIMISED int ok_library_tail_call(int n) {
    touch();
    TAIL_CALL isatty(n);
}
OPTIMISED int bug_tail_call_to_lock(pthread_mutex_t *mutex) {
    touch();
    intrude(touch);
    TAIL_CALL pthread_mutex_lock(mutex);
}
OPTIMISED int ok_tail_call_to_unlock(pthread_mutex_t *mutex) {
    pthread_mutex_lock(mutex);
    TAIL_CALL pthread_mutex_unlock(mutex);
}
NOINLINE static int plain_task(int n) {
    touch_again();
    return n + one;
}

/* One call site runs both, so the second has the first's return address. */
NOINLINE static void run_tasks(void) {
    static int (*volatile tasks[])(int) = {ok_indirect_tail_call, plain_task, ok_library_tail_call, plain_task};
    for (volatile int i = 0; i < 4; i++) tasks[i](0);
}

NOINLINE int bug_recursion(int depth) {
    if (depth == 0) touch();
    int result = depth ? bug_recursion(depth - 1) : 0;
    if (depth == 1000) touch_again();
    return result ^ one;
}
NOINLINE int ok_recursion(int depth) {
    if (depth == 0) touch();
    int result = depth ? ok_recursion(depth - 1) : 0;
    NO_TAIL_CALL();
    return result ^ one;
}

NOINLINE __attribute__((cold)) static void rarely(void) { touch(); }
NOINLINE int ok_cold(int rare) {
    if (rare) {
        rarely();
        return getppid() * one;
    }
    return 0;
}

NOINLINE static void leave(void) { longjmp(jump, 1); }
NOINLINE void ok_longjmp(void) {
    touch();
    deep(leave);
}
NOINLINE void bug_longjmp_within(void) {
    touch();
    if (!setjmp(jump)) deep(leave);
    deep(touch_again);
    NO_TAIL_CALL();
}
static void on_signal(int signal) { siglongjmp(signal_jump, signal); }
NOINLINE void ok_siglongjmp(void) {
    touch();
    raise(SIGUSR1);
    abort();
}

static void clean_up(void *unused) {
    (void)unused;
    deep(touch_again);
}
static void clean_up_nearby(void *unused) {
    (void)unused;
    touch_again();
}
NOINLINE void ok_thread_exit(void) {
    touch();
    pthread_exit(NULL);
}
NOINLINE void *bug_cleanup_at_thread_exit(void *unused) {
    pthread_cleanup_push(clean_up_nearby, NULL);
    touch();
    pthread_exit(NULL);
    pthread_cleanup_pop(0);
    return unused;
}
NOINLINE void ok_cancelled(void) {
    touch();
    pthread_cancel(pthread_self());
    pthread_testcancel();
    abort();
}

/* Calls from a frame that is gone before the next lock, so the return address stays in memory. */
NOINLINE static void from_below(void (*action)(void)) { BELOW(512, action()); }
static void *with_cleanup(void *action) {
    pthread_cleanup_push(clean_up, NULL);
    from_below((void (*)(void))action);
    pthread_cleanup_pop(0);
    return NULL;
}
static void in_thread(void *(*start)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, start, argument) == 0 && pthread_join(thread, NULL) == 0);
}

static ucontext_t outside, inside;
NOINLINE void ok_coroutine(void) {
    touch();
    swapcontext(&outside, &inside);
    NO_TAIL_CALL();
}
static void switch_stacks(void) {
    static char stack[1 << 16];
    getcontext(&inside);
    inside.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    inside.uc_link = &outside;
    makecontext(&inside, touch_again, 0);
    ok_coroutine();
}

static void deep_touch_again(void) { deep(touch_again); }
OPTIMISED int bug_library_calls_back(pthread_once_t *once) {
    touch();
    return pthread_once(once, deep_touch_again);
}

static sem_t signalled;
static void post_and_take(int signal) {
    (void)signal;
    CHECK(sem_post(&signalled) == 0 && sem_trywait(&signalled) == 0);
}
NOINLINE void bug_interrupted_on_a_higher_stack(void) {
    touch();
    raise(SIGUSR2);
    touch_again();
    NO_TAIL_CALL();
}
NOINLINE static void with_signal_stack(void) {
    char stack[1 << 16];
    struct sigaction action = {.sa_handler = post_and_take, .sa_flags = SA_ONSTACK};
    CHECK(sem_init(&signalled, 0, 0) == 0 && sigaction(SIGUSR2, &action, NULL) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL) == 0);
    bug_interrupted_on_a_higher_stack();
    CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0);
}

#define CALLS(name, call) NOINLINE static void name(void) { call; NO_TAIL_CALL(); }
CALLS(first_return, ok_returns(0))
CALLS(second_return, ok_returns(1))
CALLS(third_return, ok_returns(2))
CALLS(tail_call, ok_tail_call(0))
CALLS(indirect_tail_call, ok_indirect_tail_call(0))
CALLS(library_tail_call, ok_library_tail_call(0))
CALLS(unlocking_tail_call, ok_tail_call_to_unlock(&lock))
CALLS(recursion, ok_recursion(1000))
CALLS(cold, ok_cold(one))

int main(void) {
    start_intruder();
    void (*leaving[])(void) = {first_return, second_return, third_return, tail_call, indirect_tail_call,
                               library_tail_call, unlocking_tail_call, recursion, cold};
    for (volatile unsigned i = 0; i < sizeof leaving / sizeof *leaving; i++) {
        from_below(leaving[i]);
        deep(touch_again);
    }
    run_tasks();
    bug_tail_call(0);
    bug_indirect_tail_call(0);
    bug_tail_call_to_lock(&lock);
    pthread_mutex_unlock(&lock);
    bug_recursion(1000);
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    bug_library_calls_back(&once);
    with_signal_stack();

    if (!setjmp(jump)) from_below(ok_longjmp);
    deep(touch_again);
    bug_longjmp_within();
    signal(SIGUSR1, on_signal);
    if (!sigsetjmp(signal_jump, 1)) from_below(ok_siglongjmp);
    deep(touch_again);

    in_thread(with_cleanup, (void *)ok_thread_exit);
    in_thread(with_cleanup, (void *)ok_cancelled);
    in_thread(bug_cleanup_at_thread_exit, NULL);
    switch_stacks();
    return 0;
}

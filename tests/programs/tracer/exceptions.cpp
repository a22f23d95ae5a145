// Exceptions through transactions, and the standard library's locks.
#include <condition_variable>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>
#include <thread>
#include <utility>

#include "cases.h"

static volatile bool always = true;

struct TouchesAgain {
    ~TouchesAgain() { deep(touch_again); }
};

NOINLINE static void fail() {
    if (always) throw std::runtime_error("failed");
}

NOINLINE void ok_throws() {
    touch();
    deep(fail);
    NO_TAIL_CALL();
}

NOINLINE void ok_rethrows() {
    try {
        touch();
        fail();
    } catch (...) {
        throw;
    }
}

NOINLINE void bug_catches() {
    touch();
    try {
        ok_throws();
    } catch (const std::exception &) {
    }
    deep(touch_again);
    NO_TAIL_CALL();
}

NOINLINE void bug_in_destructor() {
    TouchesAgain destructor;
    touch();
    fail();
}

// The unwinder's own locks are shared by every thread that throws.
NOINLINE static void throw_and_catch() {
    try {
        fail();
    } catch (...) {
    }
}
NOINLINE void ok_while_others_throw() {
    throw_and_catch();
    intrude(throw_and_catch);
    throw_and_catch();
}

NOINLINE static void from_below(void (*action)()) { BELOW(512, action()); }

NOINLINE static void catching(void (*action)()) {
    try {
        TouchesAgain destructor;
        from_below(action);
    } catch (const std::exception &) {
        deep(touch_again);
    }
}

static std::mutex mutex, other;
static std::shared_mutex shared;
static std::recursive_timed_mutex timed;

NOINLINE static void guard() { std::lock_guard<std::mutex> held(mutex); }
NOINLINE static void guard_both() { std::scoped_lock held(other, mutex); }
NOINLINE static void reading() { std::shared_lock held(shared); }
NOINLINE static void writing() { std::unique_lock held(shared); }
NOINLINE static void timing() { std::unique_lock held(timed, std::chrono::seconds(60)); }

#define AROUND(name, own, others) NOINLINE void name() { own(); intrude(others); own(); NO_TAIL_CALL(); }
AROUND(bug_mutex, guard, guard)
AROUND(bug_scoped_lock, guard_both, guard)
AROUND(bug_shared_mutex, reading, writing)
AROUND(ok_shared_mutex, reading, reading)
AROUND(bug_timed_mutex, timing, timing)

static std::condition_variable changed;
static bool ready;

NOINLINE void ok_waits() {
    std::unique_lock held(mutex);
    begin_intrusion([] {
        std::lock_guard<std::mutex> held(mutex);
        ready = true;
        changed.notify_one();
    });
    changed.wait(held, [] { return ready; });
    end_intrusion();
}

// Another thread holds it the first time that it is tried, and has used the other locks by the time
// that it is waited for.
struct Contended {
    static inline std::mutex own;
    bool tried = false;

    bool try_lock() {
        if (!std::exchange(tried, true)) intrude([] { own.lock(); });
        return own.try_lock();
    }
    void lock() {
        intrude([] {
            guard();
            own.unlock();
        });
        own.lock();
    }
    void unlock() { own.unlock(); }
};

NOINLINE void ok_backs_off() {
    std::mutex second;
    Contended third;
    std::scoped_lock held(mutex, second, third);
}

NOINLINE void bug_before_backing_off() {
    touch();
    intrude(touch);
    ok_backs_off();
    touch();
    NO_TAIL_CALL();
}

NOINLINE void bug_after_backing_off() {
    ok_backs_off();
    intrude(guard);
    guard();
    NO_TAIL_CALL();
}

NOINLINE void bug_joins() { std::thread(touch).join(); }

int main() {
    start_intruder();
    for (auto action : {ok_throws, ok_rethrows, bug_in_destructor}) catching(action);
    for (auto action : {bug_catches, ok_while_others_throw, bug_mutex, bug_scoped_lock, bug_shared_mutex,
                        ok_shared_mutex, bug_timed_mutex, ok_waits, bug_joins, ok_backs_off,
                        bug_before_backing_off, bug_after_backing_off})
        action();
}

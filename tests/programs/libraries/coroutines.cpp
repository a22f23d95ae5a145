// Coroutines on a small executor of the program's own. The argument picks the atomic ones to run.
#include <coroutine>
#include <cstring>
#include <deque>
#include <mutex>
#include <thread>

std::mutex queue_lock, lock;
std::deque<std::coroutine_handle<>> queue;
long funds = 100, deposits;

struct Yield : std::suspend_always {
    void await_suspend(std::coroutine_handle<> handle) {
        std::lock_guard guard(queue_lock);
        queue.push_back(handle);
    }
};

// Starts at once, and frees itself at its end.
struct Eager {
    struct promise_type {
        Eager get_return_object() { return {}; }
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
};

// Starts when it is awaited, and then continues whoever awaits it.
struct Lazy {
    struct promise_type {
        std::coroutine_handle<> parent;
        struct Continue : std::suspend_always {
            std::coroutine_handle<> await_suspend(std::coroutine_handle<promise_type> own) noexcept { return own.promise().parent; }
        };
        Lazy get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
        std::suspend_always initial_suspend() { return {}; }
        Continue final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
    std::coroutine_handle<promise_type> handle;
    bool await_ready() { return false; }
    std::coroutine_handle<> await_suspend(std::coroutine_handle<> parent) { handle.promise().parent = parent; return handle; }
    void await_resume() { handle.destroy(); }
};

#define NOINLINE __attribute__((noinline))
NOINLINE long balance() { std::lock_guard guard(lock); return funds; }
NOINLINE void change(long by) { std::lock_guard guard(lock); funds += by; }
NOINLINE Lazy change_later(long by) { co_await Yield{}; change(by); }

NOINLINE Eager buggy_eager() {
    bool is_covered = balance() > 0;
    co_await Yield{};
    if (is_covered) change(-1);
}
NOINLINE Lazy buggy_awaiting() { if (balance() > 0) co_await change_later(-1); }
NOINLINE Eager correct_eager() { co_await Yield{}; change(-1); co_await Yield{}; }
NOINLINE Lazy correct_awaiting() { co_await Yield{}; co_await change_later(-1); co_await Yield{}; }
// What the caller does next is no part of the transaction.
NOINLINE Eager caller(bool is_buggy) { co_await (is_buggy ? buggy_awaiting() : correct_awaiting()); change(1); }

void work() {
    for (;;) {
        std::unique_lock guard(queue_lock);
        if (queue.empty()) return;
        auto next = queue.front();
        queue.pop_front();
        guard.unlock();
        next.resume();
    }
}

int main(int argc, char **argv) {
    bool is_buggy = argc > 1 && strcmp(argv[1], "buggy") == 0;
        for (int round = 0; round < 4; round++) {
        int threads = round < 2 ? 1 : 3;
        for (int i = 0; i < 20; i++) round % 2 ? caller(is_buggy) : is_buggy ? buggy_eager() : correct_eager();
std::deque<std::jthread> workers;
        for (int i = 0; i < threads; i++) workers.emplace_back(work);
    }
}

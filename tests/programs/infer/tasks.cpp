// Two coroutines take turns on one thread. `sell` lets the other in between its two steps.
#include <coroutine>

struct Task {
    struct promise_type {
        Task get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
    std::coroutine_handle<> handle;
};

int stock = 5;

Task sell() {
#ifdef FIXED
    co_await std::suspend_always{};
    int left = stock;
#else
    int left = stock;
    co_await std::suspend_always{};
#endif
    stock = left - 1;
}

int main() {
    Task first = sell(), second = sell();
    second.handle.resume();
    first.handle.resume();
}

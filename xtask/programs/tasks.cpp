// Usage: tasks COUNT independent|chained
// Starts COUNT coroutines, suspends each inside its transaction, and then lets them all finish.
// Independent ones touch only their own data. Chained ones first take one common lock, which orders
// each open transaction after all earlier ones. Prints the process's status, for its peak memory.
#include <coroutine>
#include <fstream>
#include <iostream>
#include <mutex>
#include <string>
#include <vector>

std::vector<std::coroutine_handle<>> suspended;
std::mutex lock;
long served;

struct Suspend : std::suspend_always {
    void await_suspend(std::coroutine_handle<> handle) { suspended.push_back(handle); }
};

struct Task {
    struct promise_type {
        Task get_return_object() { return {}; }
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
};

__attribute__((noinline)) Task serve(long &steps, bool is_chained) {
    if (is_chained) {
        std::lock_guard guard(lock);
        served++;
    }
    steps++;
    co_await Suspend{};
    steps++;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    std::vector<long> steps(std::stol(argv[1]));
    for (long &own : steps) serve(own, argv[2] == std::string("chained"));
    for (auto handle : suspended) handle.resume();
    std::cout << std::ifstream("/proc/self/status").rdbuf();
    return steps.back() != 2;
}

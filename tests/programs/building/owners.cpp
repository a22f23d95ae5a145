// The C++ library's own atomics. Only `bug_expired` is at fault.
#include <future>
#include <memory>
#include <thread>

#include "steps.h"

#define CHECKED __attribute__((noinline))

std::shared_ptr<int> owner = std::make_shared<int>(1);
std::weak_ptr<int> observer = owner;

static void let_other_run() { step_post(0), step_wait(1); }

CHECKED int ok_copy() {
    auto copy = owner;
    let_other_run();
    return *copy;
}

CHECKED int ok_lock() {
    auto copy = observer.lock();
    let_other_run();
    return copy ? *copy : 0;
}

CHECKED int ok_future(std::future<int> &future) {
    future.wait_for(std::chrono::milliseconds(1));
    let_other_run();
    return future.get();
}

CHECKED bool bug_expired() {
    if (observer.expired()) return false;
    let_other_run();
    return observer.lock() != nullptr;
}

template <class Call, class Other> void against(Call call, Other other) {
    std::thread thread([&] { step_wait(0), other(), step_post(1); });
    call();
    thread.join();
}

int main() {
    against(ok_copy, [] { auto copy = owner; });
    against(ok_lock, [] { auto copy = observer.lock(); });
    std::promise<int> promise;
    auto future = promise.get_future();
    against([&] { ok_future(future); }, [&] { promise.set_value(1); });
    against(bug_expired, [] { owner.reset(); });
}

// A busy program with the names that C++ gives a config trouble with, and one real bug.
#include <condition_variable>
#include <functional>
#include <mutex>
#include <queue>
#include <string>
#include <thread>

#include "steps.h"

namespace {

template <class T> class Channel {
    std::mutex mutex;
    std::condition_variable filled;
    std::queue<T> items;

public:
    void send(T item) {
        std::lock_guard<std::mutex> guard(mutex);
        items.push(std::move(item));
        filled.notify_one();
    }

    T receive() {
        std::unique_lock<std::mutex> guard(mutex);
        filled.wait(guard, [this] { return !items.empty(); });
        T item = std::move(items.front());
        items.pop();
        return item;
    }
};

} // namespace

namespace shop {

class Stock {
    mutable std::mutex mutex;
    int count = 1000;

public:
    int operator*() const {
        std::lock_guard<std::mutex> guard(mutex);
        return count;
    }

    void operator()(int value) {
        std::lock_guard<std::mutex> guard(mutex);
        count = value;
    }

    explicit operator bool() const { return **this > 0; }
    bool operator<(const Stock &other) const { return this < &other; }
};

static Stock stock;

void sell(bool slowly) {
    int left = *stock;
    if (slowly) step_post(0), step_wait(1);
    stock(left - 1);
}

std::string label(const char *text) { return text; }

} // namespace shop

static Channel<std::function<void()> *> jobs;

static void consume() {
    while (auto *job = jobs.receive()) (*job)();
}

int main() {
    std::function<void()> job = [] { shop::sell(false); };
    std::thread consumer(consume), slow([] { shop::sell(true); });
    step_wait(0);
    for (int i = 0; i < 200; i++) jobs.send(&job);
    jobs.send(nullptr);
    consumer.join();
    step_post(1);
    slow.join();
    return !shop::stock || shop::stock < shop::stock || shop::label("x").empty();
}

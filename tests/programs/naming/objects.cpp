#include <atomic>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <thread>
#include <vector>

#include "interrupt.h"

struct Bucket {
    long size = 0;
    std::mutex mutex;
};

struct Table {
    long version = 0;
    std::mutex mutex_;
    std::shared_mutex readers_;
    std::vector<Bucket> buckets_{4};
    std::unique_ptr<Bucket> overflow_ = std::make_unique<Bucket>();
    std::atomic<int> users_{0};

    /* lock: this->mutex_ */
    NOINLINE void case_guard(int, int first) {
        { std::lock_guard<std::mutex> guard(mutex_); }
        PAUSE(first);
        std::unique_lock<std::mutex> guard(mutex_);
    }

    /* lock: this->readers_ */
    NOINLINE void case_unique_lock(int, int first) {
        { std::unique_lock<std::shared_mutex> guard(readers_); }
        PAUSE(first);
        std::unique_lock<std::shared_mutex> guard(readers_);
    }

    /* lock: this->buckets_[].mutex */
    NOINLINE void case_vector(long index, int first) {
        { std::lock_guard<std::mutex> guard(buckets_[index].mutex); }
        PAUSE(first);
        std::lock_guard<std::mutex> guard(buckets_[index].mutex);
    }

    /* lock: this->overflow_->mutex */
    NOINLINE void case_unique_ptr(int, int first) {
        { std::lock_guard<std::mutex> guard(overflow_->mutex); }
        PAUSE(first);
        std::lock_guard<std::mutex> guard(overflow_->mutex);
    }
};

/* data: table.users_ */
NOINLINE void case_reference(Table &table, int first) {
    int users = table.users_.load();
    PAUSE(first);
    table.users_.store(users + 1);
}

int main() {
    Table table;
    std::thread thread([&] {
        INTERRUPT(table.case_guard, 0);
        INTERRUPT(table.case_unique_lock, 0);
        INTERRUPT(table.case_vector, 2);
        INTERRUPT(table.case_unique_ptr, 0);
        INTERRUPT(case_reference, table);
    });
    table.case_guard(0, 1);
    table.case_unique_lock(0, 1);
    table.case_vector(2, 1);
    table.case_unique_ptr(0, 1);
    case_reference(table, 1);
    thread.join();
}

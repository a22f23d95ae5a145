// The standard library's locks, waits, reference counts and one-time initialisation.
#include <atomic>
#include <condition_variable>
#include <future>
#include <memory>
#include <mutex>
#include <semaphore>
#include <shared_mutex>

#include "twins.h"

std::mutex mutex;
std::shared_mutex shared;
std::binary_semaphore semaphore{1};
std::condition_variable_any condition;

LOCK_TWINS(shared_mutex, shared.lock(), shared.unlock())
READER_TWINS(shared_lock, shared.lock_shared(), shared.unlock_shared())
WAIT_TWINS(condition_variable_any, mutex.lock(), mutex.unlock(), condition.wait(mutex), condition.notify_all())

// The first caller initialises, and the intruder then uses what it has set up.
struct Registry {
    long users = 0;
    Registry() { users = 1; }
    void add() { std::lock_guard guard(mutex); users++; }
};
NOINLINE Registry &registry() { static Registry only; return only; }
void register_user() { registry().add(); }
NOINLINE void correct_static_local() { Registry &it = registry(); gap(); it.add(); }
NOINLINE void buggy_static_local() { registry().add(); gap(); registry().add(); }

std::once_flag once;
long configured;
NOINLINE void configure() { std::call_once(once, [] { std::lock_guard guard(mutex); configured = 1; }); }
void reconfigure() { configure(); std::lock_guard guard(mutex); configured++; }
NOINLINE void correct_call_once() { configure(); gap(); reconfigure(); }
NOINLINE void buggy_call_once() { reconfigure(); gap(); reconfigure(); }

#ifndef TRACED
LOCK_TWINS(semaphore, semaphore.acquire(), semaphore.release())

std::shared_ptr<const int> current = std::make_shared<int>(1);
const std::shared_ptr<const int> constant = std::make_shared<int>(1);
const std::weak_ptr<const int> weak = constant;
void replace() { std::atomic_store(&current, std::shared_ptr<const int>(std::make_shared<int>(2))); auto copy = constant; weak.lock(); }
NOINLINE void correct_shared_ptr() { auto a = constant, b = weak.lock(), c = std::atomic_load(&current); gap(); a = constant; b = weak.lock(); }
NOINLINE void buggy_shared_ptr() { auto old = std::atomic_load(&current); gap(); std::atomic_store(&current, old); }

std::atomic<long> flags;
void look_or_change() { flags.fetch_add(is_buggy); }
NOINLINE void correct_unchanged() { flags.fetch_add(0); gap(); flags.fetch_or(0); }
NOINLINE void buggy_unchanged() { flags.fetch_add(0); gap(); flags.fetch_or(0); }

std::promise<int> promise;
const std::shared_future<int> future = promise.get_future();
void fulfil() { static bool done = (promise.set_value(1), true); flags += done; }
NOINLINE void correct_future() { flags.load(); gap(); future.wait(); }
NOINLINE void buggy_future() { future.wait_for(std::chrono::seconds(0)); flags.load(); gap(); flags.load(); }
#endif

int main(int argc, char **argv) {
    CHOOSE(argc, argv);
    TWINS(shared_mutex, take_shared_mutex);
    RUN_READER_TWINS(shared_lock, take_shared_mutex);
    TWINS(condition_variable_any, give_condition_variable_any);
    TWINS(static_local, register_user);
    TWINS(call_once, reconfigure);
#ifndef TRACED
    TWINS(semaphore, take_semaphore);
    TWINS(shared_ptr, replace);
    TWINS(unchanged, look_or_change);
    TWINS(future, fulfil);
#endif
}

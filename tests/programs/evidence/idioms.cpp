// Each function is interrupted once. Its name starts with the evidence that it must get.
#include <atomic>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <unordered_map>
#include <vector>

#include "intruder.h"

#include "deep.h"

std::shared_mutex lock;
std::unordered_map<int, int> users;
std::vector<int> jobs;
std::atomic<long> calls, ticket, inside_library;
int next_user;

NOINLINE void add_user() {
    std::unique_lock<std::shared_mutex> guard(lock);
    users[next_user] = 1;
}

NOINLINE void add_job() {
    std::unique_lock<std::shared_mutex> guard(lock);
    jobs.push_back(1);
}

NOINLINE void call() { ++calls; }
NOINLINE void take_ticket() { ticket++; }

NOINLINE bool is_known(int user) {
    std::shared_lock<std::shared_mutex> guard(lock);
    return users.count(user) != 0;
}

NOINLINE void data_contains_then_insert(int user) {
    {
        std::shared_lock<std::shared_mutex> guard(lock);
        if (users.count(user)) return;
    }
    step_aside(add_user);
    std::unique_lock<std::shared_mutex> guard(lock);
    users.emplace(user, 2);
}

NOINLINE void benign_found_again(int user) {
    if (is_known(user)) return;
    step_aside(add_user);
    std::unique_lock<std::shared_mutex> guard(lock);
    if (users.find(user) == users.end()) users.emplace(user, 2);
}

NOINLINE void data_empty_then_push() {
    {
        std::shared_lock<std::shared_mutex> guard(lock);
        if (!jobs.empty()) return;
    }
    step_aside(add_job);
    std::unique_lock<std::shared_mutex> guard(lock);
    jobs.push_back(2);
}

NOINLINE void benign_tally() {
    ++calls;
    step_aside(call);
    calls += 2;
}

NOINLINE void data_load_then_store() {
    long seen = ticket;
    step_aside(take_ticket);
    ticket = seen + 1;
}

NOINLINE void resize() { deep::resize(inside_library, 1); }

NOINLINE void locks_deep_in_a_library() {
    deep::resize(inside_library, 2);
    step_aside(resize);
    deep::resize(inside_library, 0);
}

NOINLINE void data_tested_deep_in_a_library() {
    if (deep::size(inside_library) != 0) return;
    step_aside(resize);
    deep::resize(inside_library, 2);
}

int main() {
    users.reserve(16);
    jobs.reserve(16);
    step_start();
    data_contains_then_insert(next_user = 1);
    benign_found_again(next_user = 2);
    data_empty_then_push();
    benign_tally();
    data_load_then_store();
    locks_deep_in_a_library();
    data_tested_deep_in_a_library();
}

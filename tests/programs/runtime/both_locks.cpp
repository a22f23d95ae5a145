// Correct transfers whose std::scoped_lock has to back off, since the two take their locks in
// opposite orders. conflicts.cpp forces one back-off; this is the library's own code under load.
#include <mutex>
#include <thread>

#include "steps.h"

std::mutex first, second;
long balance;

NOINLINE void transfer(std::mutex &from, std::mutex &to) {
    std::scoped_lock both(from, to);
    balance++;
}

int main() {
    auto work = [](std::mutex *from, std::mutex *to) {
        for (int i = 0; i < 5000; i++) transfer(*from, *to);
    };
    std::thread other(work, &first, &second);
    work(&second, &first);
    other.join();
    return balance != 10000;
}

// Correct transfers whose std::scoped_lock has to back off, since they take their locks in
// opposite orders. conflicts.cpp forces one back-off; this is the library's own code under load.
#include <mutex>
#include <thread>

#include "steps.h"

std::mutex first, second;
long balance;

NOINLINE void transfer(std::mutex &from, std::mutex &to) {
    std::scoped_lock both(from, to);
    balance++;
    std::this_thread::yield();
}

int main() {
    auto work = [](std::mutex *from, std::mutex *to) {
        for (int i = 0; i < 300; i++) transfer(*from, *to);
    };
    std::thread others[] = {
        std::thread(work, &first, &second),
        std::thread(work, &second, &first),
        std::thread(work, &first, &second),
    };
    work(&second, &first);
    for (std::thread &other : others) other.join();
    return balance != 4 * 300;
}

// Things that must not break under the runtime, one for each argument. Each prints "survived",
// and `update` is always correct.
#include <assert.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/time.h>
#include <sys/wait.h>

#include <atomic>
#include <cstdio>
#include <map>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "steps.h"

std::mutex mutex;
long total;
std::atomic<bool> stop;

NOINLINE void update() {
    std::lock_guard<std::mutex> guard(mutex);
    total += std::string(100, 'x').size();
}

void keep_updating() {
    while (!stop) update();
}

void on_threads(int count, void (*work)()) {
    std::vector<std::thread> threads;
    while (count--) threads.emplace_back(work);
    for (std::thread &thread : threads) thread.join();
}

void while_updating(void (*work)()) {
    std::thread first(keep_updating), second(keep_updating);
    work();
    stop = true;
    first.join(), second.join();
}

void fork_often() {
    pthread_atfork([] { mutex.lock(); }, [] { mutex.unlock(); }, [] { mutex.unlock(); });
    for (int i = 0; i < 20; i++) {
        int status;
        if (fork() == 0) on_threads(2, update), _exit(7);
        assert(wait(&status) > 0 && WEXITSTATUS(status) == 7);
    }
    assert(system("exit 0") == 0);
}

std::atomic<long> signals, spins;
sigjmp_buf again;

// Handlers arrive at any instant inside the runtime, use atomics, and half of them never return.
void take_signals() {
    struct sigaction action = {}, seen;
    action.sa_handler = [](int) { if (++signals % 2) siglongjmp(again, 1); };
    sigaction(SIGUSR1, &action, nullptr);
    assert(sigaction(SIGUSR1, nullptr, &seen) == 0 && seen.sa_handler == action.sa_handler);
    assert(!(seen.sa_flags & SA_SIGINFO));
    static pthread_t target = pthread_self();
    static std::thread sender;
    if (sigsetjmp(again, 1) == 0) {
        sender = std::thread([] {
            step_wait(0);
            while (signals < 2000) spins++, pthread_kill(target, SIGUSR1), sched_yield();
        });
        step_post(0);
    }
    while (signals < 2000)
        if (++spins % 64 == 0) sched_yield();
    signal(SIGUSR1, SIG_IGN);
    sender.join();
}

struct Farewell {
    ~Farewell() { update(); }
};

void leave_destructors() {
    thread_local Farewell farewell;
    static pthread_key_t key;
    static int made = pthread_key_create(&key, [](void *value) { update(), pthread_setspecific(key, value); });
    pthread_setspecific(key, &made);
}

pthread_barrier_t everyone;
std::mutex many[500];

NOINLINE void update_holding_all() {
    for (std::mutex &one : many) one.lock();
    update();
    for (std::mutex &one : many) one.unlock();
}

NOINLINE long recurse(long depth) { return depth ? total + recurse(depth - 1) + total : 0; }

const std::map<std::string, void (*)()> cases = {
    {"fork", [] { while_updating(fork_often); }},
    {"signals", take_signals},
    {"destructors", [] { on_threads(8, leave_destructors); assert(total == 8 * 5 * 100); }},
    {"exit-while-others-run", [] { for (int i = 0; i < 8; i++) std::thread(keep_updating).detach(); update(); }},
    {"short-threads", [] { for (int i = 0; i < 2500; i++) on_threads(4, update); assert(total == 10000 * 100); }},
    {"live-threads", [] {
         pthread_barrier_init(&everyone, nullptr, 512);
         on_threads(512, [] { update(), pthread_barrier_wait(&everyone), update(); });
     }},
    {"many-locks", [] { on_threads(4, [] { for (int i = 0; i < 20; i++) update_holding_all(); }); }},
    {"deep-recursion", [] { recurse(30000); }},
};

int main(int count, char **arguments) {
    for (const auto &[name, run] : cases) {
        if (count == 1) puts(name.c_str());
        if (count > 1 && name == arguments[1]) update(), total = 0, run(), puts("survived");
    }
}

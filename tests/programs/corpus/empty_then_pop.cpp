// A thread-safe queue is asked whether it is empty, and then popped.
// atomic: run_next_job
#include <deque>
#include <mutex>

#include "server.h"

class Queue {
    std::mutex mutex;
    std::deque<int> jobs{7};

public:
    bool empty() {
        std::lock_guard<std::mutex> guard(mutex);
        return jobs.empty();
    }

    bool try_pop() {
        std::lock_guard<std::mutex> guard(mutex);
        if (jobs.empty()) return false;
        jobs.pop_front();
        return true;
    }
};

static Queue queue;

void run_next_job() {
#ifdef FIXED
    queue.try_pop();
#else
    if (!queue.empty()) CHECK(queue.try_pop());
#endif
}

int main() { serve_all(run_next_job, run_next_job, nullptr); }

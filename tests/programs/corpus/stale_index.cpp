// An element is found, the vector shifts, and its neighbour is erased in its place.
// atomic: Subscribers::remove
#include <algorithm>
#include <mutex>
#include <vector>

#include "server.h"

struct Subscribers {
    std::mutex mutex;
    std::vector<int> ids{1, 2, 3, 4};

    void remove(int id);
};

void Subscribers::remove(int id) {
    std::unique_lock<std::mutex> guard(mutex);
    auto index = std::find(ids.begin(), ids.end(), id) - ids.begin();
    UNLESS_FIXED(guard.unlock());
    UNLESS_FIXED(guard.lock());
    ids.erase(ids.begin() + index);
}

static Subscribers subscribers;

static void third_leaves() { subscribers.remove(3); }
static void first_leaves() { subscribers.remove(1); }

int main() {
    serve_all(third_leaves, first_leaves, nullptr);
    CHECK((subscribers.ids == std::vector<int>{2, 4}));
}

// A name is looked up and then inserted, so two users can both be given it.
// atomic: Registry::claim
#include <atomic>
#include <map>
#include <mutex>
#include <string>

#include "server.h"

class Registry {
    std::mutex mutex;
    std::map<std::string, int> owners;

    bool contains(const std::string &name) {
        std::lock_guard<std::mutex> guard(mutex);
        return owners.count(name) != 0;
    }

    bool insert(const std::string &name, int user) {
        std::lock_guard<std::mutex> guard(mutex);
        return owners.emplace(name, user).second;
    }

public:
    bool claim(const std::string &name, int user);
};

bool Registry::claim(const std::string &name, int user) {
#ifdef FIXED
    return insert(name, user);
#else
    if (contains(name)) return false;
    insert(name, user);
    return true;
#endif
}

static Registry registry;
static bool granted[2];

static void first_user() { granted[0] = registry.claim("root", 1); }
static void second_user() { granted[1] = registry.claim("root", 2); }

int main() {
    serve_all(first_user, second_user, nullptr);
    CHECK(granted[0] != granted[1]);
}

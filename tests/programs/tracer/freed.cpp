// Locks that are freed with no call to destroy them. With an argument, it waits for atomsan and
// then frees memory, or forks, and waits until the code of `free` is as it was before.
#include <sys/wait.h>

#include <cstring>
#include <mutex>
#include <shared_mutex>

#include "cases.h"

template <class Mutex, size_t Before> struct Heap {
    struct Object {
        char before[Before];
        Mutex mutex;
    };
    static inline Object *volatile object = new Object;

    static void use() { std::lock_guard<Mutex> guard(object->mutex); }
    static void replace() {
        Object *old = object;
        delete old;
        object = new Object;
        CHECK(object == old);
    }
    static void use_two_at_one_address() {
        use();
        replace();
        intrude(use);
        use();
        NO_TAIL_CALL();
    }
};

NOINLINE void ok_mutex() { Heap<std::mutex, 8>::use_two_at_one_address(); }
NOINLINE void ok_shared_mutex() { Heap<std::shared_mutex, 800>::use_two_at_one_address(); }

static std::mutex *volatile kept;
static void use_kept() { std::lock_guard<std::mutex> guard(*kept); }

NOINLINE void bug_only_the_neighbours_are_freed() {
    std::mutex *volatile before = new std::mutex;
    kept = new std::mutex;
    std::mutex *volatile after = new std::mutex;
    use_kept();
    delete before;
    delete after;
    intrude(use_kept);
    use_kept();
    NO_TAIL_CALL();
}

static void await_unprobed_free(bool forking) {
    char original[32];
    void *code = (void *)&free;
    memcpy(original, code, sizeof original);
    step_ready();
    CHECK(memcmp(original, code, sizeof original) != 0);
    pid_t child = forking ? fork() : -1;
    while (memcmp(original, code, sizeof original) != 0) {
        void *volatile block = malloc(1);
        free(block);
        if (forking) usleep(1000);
    }
    if (child == 0) _exit(0);
    int status;
    CHECK(!forking || (waitpid(child, &status, 0) == child && status == 0));
}

int main(int count, char **arguments) {
    start_intruder();
    if (count > 1) {
        await_unprobed_free(strcmp(arguments[1], "fork") == 0);
    } else {
        ok_mutex();
        ok_shared_mutex();
    }
    bug_only_the_neighbours_are_freed();
}

// Freeing a block is a write to all of it, and the next block at its address has no past.
// A function named bug_* must be blamed, and one named ok_* must not be.
#include <cstring>
#include <initializer_list>
#include <malloc.h>
#include <memory>

#include "tracer/cases.h"

#define CASE(name, ...) extern "C" NOINLINE void name() { __VA_ARGS__; NO_TAIL_CALL(); }

struct Pair { long first, second; };

// The pointer itself is passed on unseen, so only the block can conflict.
static void *current;
STEP_UNSEEN static void *get() { return current; }
STEP_UNSEEN static void set(void *block) { current = block; }
NOINLINE static void look(size_t offset) { (void)((volatile char *)get())[offset]; }

static void use_after(void *block, size_t offset, void (*release)()) {
    set(block);
    look(offset);
    intrude(release);
    look(offset);
}

static void free_it() { free(get()); }

CASE(bug_free, use_after(malloc(40), 39, free_it))
CASE(bug_delete, use_after(new Pair(), 8, [] { delete (Pair *)get(); }))
CASE(bug_delete_array, use_after(new long[100](), 799, [] { delete[] (long *)get(); }))
CASE(bug_realloc, use_after(malloc(40), 0, [] { CHECK(realloc(get(), 4000)); }))
CASE(bug_large, use_after(malloc(1 << 22), (1 << 22) - 1, free_it))
CASE(bug_first_use_is_after_the_free, set(malloc(40)); touch(); intrude([] { touch(); free_it(); }); look(0))
CASE(bug_frees_what_another_has_taken, set(malloc(40)); look(0); intrude([] { *(volatile char *)get() = 1; }); free_it())

CASE(ok_another_block_is_freed, use_after(malloc(40), 39, [] { void *volatile other = malloc(40); free(other); }))

static void reuse(size_t size) {
    void *old = malloc(size);
    set(old);
    look(0);
    intrude(free_it);
    // One arena and no cache, so the block comes back here.
    void *volatile block = malloc(size);
    CHECK(block == old);
    memset(block, 1, malloc_usable_size(block));
    free(block);
}
CASE(ok_reuse, reuse(2001); reuse(1 << 22))

static std::shared_ptr<Pair> latest;
static std::shared_ptr<Pair> swap_latest(std::shared_ptr<Pair> next) {
    pthread_mutex_lock(&lock);
    std::shared_ptr<Pair> old = latest;
    if (next) latest = next;
    pthread_mutex_unlock(&lock);
    return old;
}
CASE(ok_last_owner_frees, auto mine = swap_latest(nullptr);
     intrude([] { CHECK(swap_latest(std::make_shared<Pair>())->first == 0); }))

int main() {
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, 1 << 24);
    mallopt(M_TRIM_THRESHOLD, 1 << 28);
    start_intruder();
    intrude(touch);
    latest = std::make_shared<Pair>();
    for (auto run : {ok_reuse, bug_free, bug_delete, bug_delete_array, bug_realloc, bug_large,
                     bug_first_use_is_after_the_free, bug_frees_what_another_has_taken,
                     ok_another_block_is_freed, ok_last_owner_frees})
        run();
}

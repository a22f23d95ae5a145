// What conflicts with what. In each case `victim` does one thing, another thread does a second,
// and `victim` does a third. With no argument the cases are listed with what they should give.
#include <malloc.h>
#include <pthread.h>
#include <sanitizer/tsan_interface.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <threads.h>

#include <atomic>
#include <cstdio>
#include <cstring>
#include <mutex>
#include <shared_mutex>
#include <thread>

#include "steps.h"

using Step = void (*)();

struct Case {
    const char *name;
    bool violates;
    Step before, between, after;
};

struct __attribute__((packed)) Packed {
    char pad[5];
    long straddling;
    char next;
};

struct Shape {
    virtual int sides() { return 0; }
};
struct Square : Shape {
    int sides() override { return 4; }
};

alignas(8) volatile char bytes[8];
alignas(8) volatile Packed packed;
volatile int number;
volatile __int128 wide;
volatile size_t eight = 8;
char text[64] = "some text", copy[64];
Shape shape, *volatile shape_pointer = &shape;
std::atomic<int> counter;
std::mutex mutex;
std::shared_mutex shared;
std::timed_mutex timed;
pthread_mutex_t reused = PTHREAD_MUTEX_INITIALIZER, taken = PTHREAD_MUTEX_INITIALIZER;
pthread_spinlock_t spin;
pthread_once_t once = PTHREAD_ONCE_INIT;
sem_t semaphore;
mtx_t c11;
char annotated;

STEP_UNSEEN void keep(long value) { asm volatile("" : : "r"(value)); }
void nothing() {}
void read_number() { keep(number); }
void write_number() { number = 1; }
void use_mutex() { std::lock_guard<std::mutex> guard(mutex); }
void read_lock() { std::shared_lock<std::shared_mutex> guard(shared); }
void write_lock() { std::unique_lock<std::shared_mutex> guard(shared); }
void use_timed() { if (timed.try_lock_for(std::chrono::seconds(60))) timed.unlock(); }
void use_spin() { pthread_spin_lock(&spin), pthread_spin_unlock(&spin); }
void use_semaphore() { sem_wait(&semaphore), sem_post(&semaphore); }
void use_c11() { mtx_lock(&c11), mtx_unlock(&c11); }
void use_reused() { pthread_mutex_lock(&reused), pthread_mutex_unlock(&reused); }
void use_once() { pthread_once(&once, nothing); }
void load() { keep(counter.load()); }
void add() { counter.fetch_add(1, std::memory_order_relaxed); }
void read_text() { memcpy(copy, text, eight); }
void measure_text() { keep(strlen(text)); }
void read_packed() { keep(packed.straddling); }
void call_shape() { keep(shape_pointer->sides()); }

void use_annotated() {
    __tsan_mutex_pre_lock(&annotated, 0);
    __tsan_mutex_post_lock(&annotated, 0, 0);
    __tsan_mutex_pre_unlock(&annotated, 0);
    __tsan_mutex_post_unlock(&annotated, 0);
}

void fail_annotated() {
    __tsan_mutex_pre_lock(&annotated, __tsan_mutex_try_lock);
    write_number();
    __tsan_mutex_post_lock(&annotated, __tsan_mutex_try_lock | __tsan_mutex_try_lock_failed, 0);
}

// Another thread holds `taken` throughout.
void back_off(bool look) {
    pthread_mutex_lock(&reused);
    if (look) read_number();
    if (pthread_mutex_trylock(&taken) == 0) abort();
    pthread_mutex_unlock(&reused);
}

void retry_until_added() {
    int seen = 0;
    while (!counter.compare_exchange_weak(seen, seen + 1)) {}
}

// The first reader must still be known after many more have come.
void read_from_many_threads() {
    for (int i = 0; i < 40; i++) std::thread(read_number).join();
    write_number();
}

// With one arena, every thread gets the same block in turn.
void use_heap() {
    volatile char *block = static_cast<char *>(malloc(100000));
    block[50] = 1;
    free(const_cast<char *>(block));
}

void use_pages() {
    void *const address = reinterpret_cast<void *>(0x200000000000);
    void *page = mmap(address, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *static_cast<volatile char *>(page) = 1;
    munmap(page, 4096);
}

const Case cases[] = {
    {"read-write-read", true, read_number, write_number, read_number},
    {"write-read-write", true, write_number, read_number, write_number},
    {"read-read-write", false, read_number, read_number, write_number},
    {"same-byte", true, [] { bytes[3] = 1; }, [] { bytes[3] = 2; }, [] { bytes[3] = 3; }},
    {"next-byte", false, [] { bytes[3] = 1; }, [] { bytes[2] = bytes[4] = 2; }, [] { bytes[3] = 3; }},
    {"unaligned-end", true, read_packed, [] { reinterpret_cast<volatile char *>(&packed)[12] = 1; }, read_packed},
    {"past-unaligned-end", false, read_packed, [] { packed.next = 1; }, read_packed},
    {"sixteen-bytes", true, [] { wide = 1; }, [] { keep(reinterpret_cast<volatile char *>(&wide)[15]); }, [] { wide = 2; }},
    {"many-readers", true, read_number, read_from_many_threads, read_number},
    {"memcpy", true, read_text, [] { memset(text + 7, 'x', eight); }, read_text},
    {"past-memcpy", false, read_text, [] { memset(text + 8, 'x', eight); }, read_text},
    {"strlen", true, measure_text, [] { strcpy(text, copy); }, measure_text},
    {"vptr", true, call_shape, [] { new (shape_pointer) Square; }, call_shape},
    {"load-then-store", true, load, add, [] { counter.store(5); }},
    {"load-load", false, load, load, add},
    {"retried-compare-and-swap", false, load, add, retry_until_added},
    {"retry-after-a-real-conflict", true, [] { read_number(), load(); }, [] { write_number(), add(); }, retry_until_added},
    {"failed-compare-and-swap", false, load, [] { int wrong = 7; counter.compare_exchange_strong(wrong, 8); }, add},
    {"mutex", true, use_mutex, use_mutex, use_mutex},
    {"failed-trylock", false, [] { mutex.lock(); }, [] { keep(mutex.try_lock()); }, [] { mutex.unlock(); }},
    {"back-off", false, [] { back_off(false); }, use_reused, use_reused},
    {"check-then-back-off", true, [] { back_off(true); }, use_reused, use_reused},
    {"timed-mutex", true, use_timed, use_timed, use_timed},
    {"readers", false, read_lock, read_lock, read_lock},
    {"reader-and-writer", true, read_lock, write_lock, read_lock},
    {"spinlock", true, use_spin, use_spin, use_spin},
    {"semaphore", true, use_semaphore, use_semaphore, use_semaphore},
    {"c11-mutex", true, use_c11, use_c11, use_c11},
    {"once", false, use_once, use_once, use_once},
    {"annotated-lock", true, use_annotated, use_annotated, use_annotated},
    {"failed-annotated-trylock", false, fail_annotated, fail_annotated, fail_annotated},
    {"new-lock-at-old-address", false, use_reused,
     [] { pthread_mutex_destroy(&reused), pthread_mutex_init(&reused, nullptr), use_reused(); }, use_reused},
    {"reused-heap", false, use_heap, use_heap, use_heap},
    {"reused-pages", false, use_pages, use_pages, use_pages},
};

NOINLINE void victim(const Case &chosen) {
    chosen.before();
    step_post(0);
    step_wait(1);
    chosen.after();
}

int main(int count, char **arguments) {
    mallopt(M_ARENA_MAX, 1);
    pthread_spin_init(&spin, 0);
    sem_init(&semaphore, 0, 1);
    std::thread([] { pthread_mutex_lock(&taken); }).join();
    mtx_init(&c11, mtx_plain);
    for (const Case &chosen : cases) {
        if (count == 1) printf("%s %s\n", chosen.name, chosen.violates ? "violation" : "serializable");
        if (count == 1 || strcmp(arguments[1], chosen.name) != 0) continue;
        std::thread intruder([&] { step_wait(0), chosen.between(), step_post(1); });
        victim(chosen);
        intruder.join();
    }
}

// Concurrent containers and locks that are compiled into the program, with jemalloc's `new`.
#include <tbb/concurrent_hash_map.h>
#include <tbb/concurrent_queue.h>
#include <tbb/spin_mutex.h>

#include <boost/lockfree/queue.hpp>
#include <boost/thread/shared_mutex.hpp>

#include "twins.h"

tbb::concurrent_hash_map<int, long> map;
void add_key() { decltype(map)::accessor entry; map.insert(entry, 1); entry->second++; }
NOINLINE void correct_tbb_map() { decltype(map)::accessor entry; map.insert(entry, 1); gap(); entry->second++; }
NOINLINE void buggy_tbb_map() { if (!map.count(1)) { gap(); map.insert({1, 0}); } }

tbb::concurrent_queue<int> queue;
void push_and_pop() { int item; queue.push(1); queue.try_pop(item); }
NOINLINE void correct_tbb_queue() { queue.push(1); gap(); }
NOINLINE void buggy_tbb_queue() { if (queue.empty()) { gap(); queue.push(1); } }

tbb::spin_mutex spin;
LOCK_TWINS(tbb_spin_mutex, spin.lock(), spin.unlock())

boost::lockfree::queue<int> lock_free(1024);
void push_and_pop_lock_free() { int item; lock_free.push(1); lock_free.pop(item); }
NOINLINE void correct_boost_queue() { lock_free.push(1); gap(); }
NOINLINE void buggy_boost_queue() { if (lock_free.empty()) { gap(); lock_free.push(1); } }

boost::shared_mutex shared;
LOCK_TWINS(boost_shared_mutex, shared.lock(), shared.unlock())
READER_TWINS(boost_reader, shared.lock_shared(), shared.unlock_shared())

// Blocks pass from thread to thread through the allocator alone, or are deleted while in use.
char *volatile block;
void allocate() { char *volatile own = is_buggy ? block : new char[100000]; own[0] = 1; delete[] own; }
NOINLINE void correct_jemalloc() { allocate(); gap(); allocate(); }
NOINLINE void buggy_jemalloc() { char *volatile own = block = new char[100000]; own[64] = 1; gap(); own[64] = 2; }

int main(int argc, char **argv) {
    CHOOSE(argc, argv);
    TWINS(tbb_map, add_key);
    TWINS(tbb_queue, push_and_pop);
    TWINS(tbb_spin_mutex, take_tbb_spin_mutex);
    TWINS(boost_queue, push_and_pop_lock_free);
    TWINS(boost_shared_mutex, take_boost_shared_mutex);
    RUN_READER_TWINS(boost_reader, take_boost_shared_mutex);
    TWINS(jemalloc, allocate);
}

// Threads that read and write one LevelDB database, kept in memory, while it compacts.
#include "bench.h"
#include <memory>
#include <string>

#include "helpers/memenv/memenv.h"
#include "leveldb/db.h"
#include "leveldb/env.h"

enum { KEYS = 10000, OPERATIONS = 100000, VALUE_BYTES = 64, WRITE_BUFFER_BYTES = 512 << 10 };

static leveldb::DB *db;

static std::string bench_key(uint64_t number) {
    return "key" + std::to_string(bench_mix(number % KEYS));
}

// A key always gets the same value, so what a reader finds does not depend on the schedule.
static void bench_put(uint64_t number) {
    std::string value(VALUE_BYTES, 'a' + number % KEYS % 26);
    CHECK(db->Put(leveldb::WriteOptions(), bench_key(number), value).ok());
}

static void *bench_worker(void *argument) {
    auto *share = static_cast<bench_share *>(argument);
    uint64_t result = 0;
    std::string value;
    for (long i = share->first; i < OPERATIONS * bench_length; i += bench_threads) {
        uint64_t random = bench_mix(i);
        if (random >> 62 == 0) {
            bench_put(random);
        } else {
            CHECK(db->Get(leveldb::ReadOptions(), bench_key(random), &value).ok());
            result += value.size() * value.back();
        }
    }
    share->result = result;
    return nullptr;
}

int main(int argc, char **argv) {
    bench_start(argc, argv);
    std::unique_ptr<leveldb::Env> memory(leveldb::NewMemEnv(leveldb::Env::Default()));
    leveldb::Options options;
    options.env = memory.get();
    options.create_if_missing = true;
    options.write_buffer_size = WRITE_BUFFER_BYTES;
    CHECK(leveldb::DB::Open(options, "/bench", &db).ok());
    for (uint64_t number = 0; number < KEYS; number++)
        bench_put(number);
    uint64_t result = bench_run(bench_worker);
    delete db;
    return bench_finish(result);
}

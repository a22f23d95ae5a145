/* A connection for each thread, all querying and updating one table through a shared cache. */
#include "bench.h"
#include <sched.h>
#include <sqlite3.h>

enum { ROWS = 5000, STATEMENTS = 60000 };

static sqlite3 *bench_connect(void) {
    sqlite3 *db;
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI;
    CHECK(sqlite3_open_v2("file:bench?mode=memory&cache=shared", &db, flags, NULL) == SQLITE_OK);
    return db;
}

static sqlite3_stmt *bench_prepare(sqlite3 *db, const char *sql) {
    sqlite3_stmt *statement;
    int status;
    while ((status = sqlite3_prepare_v2(db, sql, -1, &statement, NULL)) == SQLITE_LOCKED)
        sched_yield();
    CHECK(status == SQLITE_OK);
    return statement;
}

/* Returns the first column of the first row, if there is one. */
static uint64_t bench_execute(sqlite3_stmt *statement, long parameter) {
    int status;
    sqlite3_bind_int64(statement, 1, parameter);
    while ((status = sqlite3_step(statement)) == SQLITE_LOCKED) {
        sqlite3_reset(statement);
        sched_yield();
    }
    CHECK(status == SQLITE_ROW || status == SQLITE_DONE);
    uint64_t value = status == SQLITE_ROW ? sqlite3_column_int64(statement, 0) : 0;
    sqlite3_reset(statement);
    return value;
}

static uint64_t bench_execute_once(sqlite3 *db, const char *sql, long parameter) {
    sqlite3_stmt *statement = bench_prepare(db, sql);
    uint64_t value = bench_execute(statement, parameter);
    sqlite3_finalize(statement);
    return value;
}

static void *bench_worker(void *argument) {
    struct bench_share *share = argument;
    sqlite3 *db = bench_connect();
    bench_execute_once(db, "PRAGMA read_uncommitted = 1", 0);
    sqlite3_stmt *statements[] = {
        bench_prepare(db, "UPDATE account SET balance = balance + 1 WHERE id = ?1"),
        bench_prepare(db, "SELECT id FROM account WHERE owner = 'owner ' || ?1"),
        bench_prepare(db, "SELECT sum(length(owner)) FROM account WHERE id BETWEEN ?1 AND ?1 + 40"),
    };
    uint64_t result = 0;
    for (long i = share->first; i < STATEMENTS * bench_length; i += bench_threads)
        result += bench_execute(statements[i % 3], bench_mix(i) % ROWS + 1);
    for (int i = 0; i < 3; i++)
        sqlite3_finalize(statements[i]);
    CHECK(sqlite3_close(db) == SQLITE_OK);
    share->result = result;
    return NULL;
}

int main(int argc, char **argv) {
    bench_start(argc, argv);
    sqlite3 *db = bench_connect();
    bench_execute_once(db, "CREATE TABLE account(id INTEGER PRIMARY KEY, owner UNIQUE, balance)", 0);
    bench_execute_once(db,
                       "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?1)"
                       " INSERT INTO account SELECT i, 'owner ' || i, 0 FROM n",
                       ROWS);
    uint64_t result = bench_run(bench_worker);
    result += bench_execute_once(db, "SELECT sum(id * balance) FROM account", 0);
    CHECK(sqlite3_close(db) == SQLITE_OK);
    return bench_finish(result);
}

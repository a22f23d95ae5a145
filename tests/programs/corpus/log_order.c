// A row is changed under one lock and journalled under another, so a replay can differ.
// atomic: update_row
#include "server.h"

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t journal_lock = PTHREAD_MUTEX_INITIALIZER;
int row, journal[2], journal_length;

void write_journal(int value) {
    pthread_mutex_lock(&journal_lock);
    journal[journal_length++] = value;
    pthread_mutex_unlock(&journal_lock);
}

void update_row(int value) {
    pthread_mutex_lock(&table_lock);
    row = value;
#ifdef FIXED
    write_journal(value);
    pthread_mutex_unlock(&table_lock);
#else
    pthread_mutex_unlock(&table_lock);
    write_journal(value);
#endif
}

static void set_one(void) { update_row(1); }
static void set_two(void) { update_row(2); }

int main(void) {
    serve_all(set_one, set_two, NULL);
    CHECK(journal[1] == row);
}

/* Each function is interrupted once. Its name starts with the evidence that it must get. */
#include <assert.h>
#include <stdatomic.h>

#include "intruder.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
#define LOCKED(statement) do { pthread_mutex_lock(&lock); statement; pthread_mutex_unlock(&lock); } while (0)

enum { BEGUN = INTRUDED + 1, MISSED };

struct item { int references, value; } *item, *result, *spare;
int balance = 1000, total, hits, misses, checking, savings, unrelated, sum, table[4];
int *slot;
double seconds;
atomic_int requests, owners = 9, tokens, busy, version, stock = 50, sold;
int question, answer, cached, limit;
struct item *_Atomic newest;

NOINLINE void hold(void) { LOCKED(item->references++); }
NOINLINE void drop(void) { LOCKED(if (item->references != 0) item->references--); }
NOINLINE int get(void) { int value; LOCKED(value = item->value); return value; }
NOINLINE void put(int value) { LOCKED(item->value = value); }
NOINLINE int find(int key) { return table[key]; }

NOINLINE void spend(void) { LOCKED(balance -= 7); }
NOINLINE void add(void) { LOCKED(total++); }
NOINLINE void fill(void) { LOCKED(slot = &total); }
NOINLINE void insert(void) { LOCKED(table[2] = 5); }
NOINLINE void count(void) { LOCKED(hits++; misses += 2; seconds += 0.5); }
NOINLINE void audit(void) { LOCKED(sum = checking + savings); }
NOINLINE void elsewhere(void) { LOCKED(unrelated = 1); }
NOINLINE void bump(void) { hold(); put(get() + 1); drop(); }
NOINLINE void request(void) { atomic_fetch_add(&requests, 1); }
NOINLINE void leave(void) { atomic_fetch_sub(&owners, 1); }

NOINLINE void take(void) { atomic_fetch_sub(&tokens, 1); }
NOINLINE void claim(void) { atomic_store(&busy, 1); }
NOINLINE void try_to_enter(void) { if (!atomic_load(&busy)) put(1); }
NOINLINE void peek(void) { if (atomic_load(&busy)) LOCKED(sum = cached); }
NOINLINE void reply(void) { LOCKED(answer = question + 1); }
NOINLINE void ask(void) { LOCKED(question = 7; answer = 8); }
NOINLINE void refresh(void) { LOCKED(limit++; cached = 3); atomic_store(&version, 1); }
NOINLINE void visit(void) {
    struct item *seen = atomic_load(&newest);
    if (seen && !atomic_load(&busy)) sum = seen->value;
}
NOINLINE void take_stock(void) { sum = atomic_load(&stock) + atomic_load(&sold); }

NOINLINE void compute(void) {
    struct item *made = malloc(sizeof *made);
    LOCKED(result = made);
    step_post(BEGUN);
    step_wait(MISSED);
    LOCKED(cached = 4; made->value = 4);
}

NOINLINE void recompute(void) {
    struct item *made = malloc(sizeof *made), *old;
    LOCKED(old = spare; spare = made);
    if (old) LOCKED(cached = 5; old->value = 5);
}

NOINLINE void data_check_then_act(int amount) {
    int covered;
    LOCKED(covered = balance >= amount);
    step_aside(spend);
    if (covered) LOCKED(balance -= amount);
}

NOINLINE void benign_checked_again(int amount) {
    int covered;
    LOCKED(covered = balance >= amount);
    step_aside(spend);
    if (covered) LOCKED(if (balance >= amount) balance -= amount);
}

NOINLINE void data_only_asserted_again(int amount) {
    int covered;
    LOCKED(covered = balance >= amount);
    step_aside(spend);
    if (covered) LOCKED(assert(balance >= amount); balance -= amount);
}

NOINLINE void data_lost_update(void) {
    int seen;
    LOCKED(seen = total);
    step_aside(add);
    LOCKED(total = seen + 1);
}

NOINLINE void data_tested_again_but_stale(void) {
    int seen;
    LOCKED(seen = total);
    step_aside(add);
    LOCKED(if (total < 100) total = seen + 1);
}

NOINLINE void data_filled_twice(void) {
    int *seen;
    LOCKED(seen = slot);
    step_aside(fill);
    if (!seen) LOCKED(slot = &hits);
}

NOINLINE int data_read_again_untested(void) {
    int *seen, value = 0;
    LOCKED(seen = slot);
    step_aside(fill);
    if (seen) LOCKED(value = *slot);
    return value;
}

NOINLINE void benign_found_again(int key) {
    int found;
    LOCKED(found = find(key));
    step_aside(insert);
    if (!found) LOCKED(if (!find(key)) table[key] = 9);
}

NOINLINE int find_or_insert(int key) {
    int value;
    LOCKED(if (!find(key)) table[key] = 9; value = table[key]);
    return value;
}

NOINLINE int benign_found_again_by_a_callee(int key) {
    int found;
    LOCKED(found = find(key));
    step_aside(insert);
    return found ? found : find_or_insert(key);
}

NOINLINE int data_inserted_whatever_the_callee_found(int key) {
    int found;
    LOCKED(found = find(key));
    step_aside(insert);
    if (!found) find_or_insert(key);
    return !found;
}

NOINLINE void benign_tally(void) {
    LOCKED(hits++);
    step_aside(count);
    LOCKED(misses += 3; seconds += 1.5);
}

NOINLINE void benign_atomic_tally(void) {
    atomic_fetch_add(&requests, 1);
    step_aside(request);
    atomic_fetch_add(&requests, 1);
}

NOINLINE void data_count_read_apart(void) {
    atomic_fetch_sub(&owners, 1);
    step_aside(leave);
    if (atomic_load(&owners) == 0) put(0);
}

NOINLINE void data_seen_half_moved(void) {
    LOCKED(checking -= 10);
    step_aside(audit);
    LOCKED(savings += 10);
}

NOINLINE int benign_reference_count(void) {
    hold();
    int value = get();
    step_aside(bump);
    drop();
    return value;
}

NOINLINE void data_behind_a_reference_count(void) {
    hold();
    step_aside(hold);
    int value = get();
    step_aside(bump);
    put(value + 1);
    drop();
}

NOINLINE void locks_no_shared_data(void) {
    LOCKED(total = 1);
    step_aside(elsewhere);
    LOCKED(total = 2);
}

NOINLINE void benign_added_and_taken_in_a_retry_loop(void) {
    atomic_fetch_add(&tokens, 5);
    step_aside(take);
    int seen;
    do {
        seen = atomic_load(&tokens);
    } while (seen > 0 && !atomic_compare_exchange_strong(&tokens, &seen, seen - 1));
}

NOINLINE void data_added_and_taken_by_a_store(void) {
    atomic_fetch_add(&tokens, 5);
    step_aside(take);
    int seen = atomic_load(&tokens);
    if (seen > 0) atomic_store(&tokens, seen - 1);
}

NOINLINE void benign_claimed_by_an_exchange(void) {
    if (atomic_load(&busy)) return;
    step_aside(claim);
    if (!atomic_exchange(&busy, 2)) put(2);
}

NOINLINE void data_claimed_whatever_the_exchange_found(void) {
    if (atomic_load(&busy)) return;
    step_aside(claim);
    atomic_exchange(&busy, 2);
    put(2);
}

NOINLINE void locks_kept_out_by_a_flag(void) {
    if (atomic_exchange(&busy, 1)) return;
    step_aside(try_to_enter);
    atomic_store(&busy, 0);
}

NOINLINE void data_flag_raised_too_early(void) {
    if (atomic_exchange(&busy, 1)) return;
    step_aside(peek);
    LOCKED(cached = 1);
}

NOINLINE void data_swapped_one_by_one(void) {
    int seen = 50, none = 0;
    if (!atomic_compare_exchange_strong(&stock, &seen, 49)) return;
    step_aside(take_stock);
    if (!atomic_compare_exchange_strong(&sold, &none, 1)) put(3);
}

NOINLINE void locks_filled_and_then_published(void) {
    struct item *made = malloc(sizeof *made);
    made->value = 1;
    if (atomic_exchange(&newest, made)) return;
    step_aside(visit);
    if (atomic_exchange(&busy, 1)) put(4);
}

NOINLINE void data_published_and_then_filled(void) {
    struct item *made = malloc(sizeof *made);
    if (atomic_exchange(&newest, made)) return;
    made->value = 1;
    step_aside(visit);
    if (atomic_exchange(&busy, 1)) put(4);
}

NOINLINE int locks_answered(void) {
    int value;
    LOCKED(question = 1);
    step_aside(reply);
    LOCKED(value = answer);
    return value;
}

NOINLINE int data_given_the_answer_of_another(void) {
    int value;
    LOCKED(question = 1);
    step_aside(ask);
    LOCKED(value = answer);
    return value;
}

NOINLINE int locks_read_after_a_new_test(void) {
    int value;
    LOCKED(value = limit);
    if (value > 5) return 0;
    step_aside(refresh);
    if (atomic_load(&version) != 1) return 0;
    LOCKED(value = cached);
    return value;
}

NOINLINE int data_read_with_no_new_test(void) {
    int value;
    LOCKED(value = limit);
    if (value > 5) return 0;
    step_aside(refresh);
    LOCKED(value = cached);
    return value;
}

STEP_UNSEEN static void let_it_finish(void) {
    step_post(MISSED);
    step_wait(INTRUDED);
}

NOINLINE int locks_given_the_result_of_another(void) {
    int value;
    LOCKED(value = cached);
    if (value > 5) return value;
    let_it_finish();
    LOCKED(value = result->value);
    return value;
}

NOINLINE int data_read_from_an_older_block(struct item *old) {
    int value;
    LOCKED(value = cached);
    if (value > 5) return value;
    step_aside(recompute);
    LOCKED(value = old->value);
    return value;
}

NOINLINE int read_if_current(int seen) {
    int value = 0;
    if (seen == 1) LOCKED(value = cached);
    return value;
}

NOINLINE int read_and_add(int seen) {
    int value;
    LOCKED(value = cached);
    return value + seen;
}

NOINLINE void locks_read_after_a_helper_tests(void) {
    int value;
    LOCKED(value = limit);
    if (value > 5) return;
    step_aside(refresh);
    sum = read_if_current(atomic_load(&version));
}

NOINLINE void data_read_by_a_helper_that_tests_nothing(void) {
    int value;
    LOCKED(value = limit);
    if (value > 5) return;
    step_aside(refresh);
    sum = read_and_add(atomic_load(&version));
}

NOINLINE void insert_id(void) {
    int id = atomic_fetch_add(&requests, 1);
    LOCKED(table[2] = id);
}

NOINLINE void benign_given_an_id_and_found_again(int key) {
    int found;
    LOCKED(found = find(key));
    step_aside(insert_id);
    if (found) return;
    int id = atomic_fetch_add(&requests, 1);
    LOCKED(if (!find(key)) table[key] = id);
}

NOINLINE void data_given_an_id_and_inserted(int key) {
    int found;
    LOCKED(found = find(key));
    step_aside(insert_id);
    if (found) return;
    int id = atomic_fetch_add(&requests, 1);
    LOCKED(table[key] = id);
}

NOINLINE void note(int value) { LOCKED(table[3] += value; table[1]++; table[0]++); }

NOINLINE void locks_sampled_in_a_loop(int turns) {
    for (int turn = 0; turn < turns; turn++) {
        note(atomic_load(&requests));
        step_aside(request);
    }
}

NOINLINE void data_sampled_twice(void) {
    note(atomic_load(&requests));
    step_aside(request);
    note(atomic_load(&requests));
}

int main(int argc, char **argv) {
    item = calloc(1, sizeof *item);
    step_start();
    data_check_then_act(argc);
    benign_checked_again(argc);
    data_only_asserted_again(argc);
    data_lost_update();
    data_tested_again_but_stale();
    data_filled_twice();
    data_read_again_untested();
    benign_found_again(argc + 1);
    table[2] = 0;
    benign_found_again_by_a_callee(argc + 1);
    table[2] = 0;
    data_inserted_whatever_the_callee_found(argc + 1);
    benign_tally();
    benign_atomic_tally();
    data_count_read_apart();
    data_seen_half_moved();
    benign_reference_count();
    data_behind_a_reference_count();
    locks_no_shared_data();
    benign_added_and_taken_in_a_retry_loop();
    data_added_and_taken_by_a_store();
    benign_claimed_by_an_exchange();
    busy = 0;
    data_claimed_whatever_the_exchange_found();
    busy = 0;
    locks_kept_out_by_a_flag();
    data_flag_raised_too_early();
    data_swapped_one_by_one();
    busy = 0;
    locks_filled_and_then_published();
    busy = 0;
    newest = NULL;
    data_published_and_then_filled();
    locks_answered();
    data_given_the_answer_of_another();
    locks_read_after_a_new_test();
    data_read_with_no_new_test();
    table[2] = 0;
    benign_given_an_id_and_found_again(argc + 1);
    table[2] = 0;
    data_given_an_id_and_inserted(argc + 1);
    version = 0;
    locks_read_after_a_helper_tests();
    data_read_by_a_helper_that_tests_nothing();
    intrusion = compute;
    step_post(INTRUDE);
    step_wait(BEGUN);
    locks_given_the_result_of_another();
    step_aside(recompute);
    data_read_from_an_older_block(spare);
    locks_sampled_in_a_loop(argc + 1);
    data_sampled_twice();
    return argv == NULL;
}

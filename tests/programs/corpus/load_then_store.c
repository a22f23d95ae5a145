// An atomic is loaded and then stored, which is not an atomic increment.
// atomic: next_ticket
#include <stdatomic.h>

#include "server.h"

atomic_int last_ticket;
int tickets[2];

int next_ticket(void) {
#ifdef FIXED
    return atomic_fetch_add(&last_ticket, 1) + 1;
#else
    int ticket = atomic_load(&last_ticket) + 1;
    atomic_store(&last_ticket, ticket);
    return ticket;
#endif
}

static void first_customer(void) { tickets[0] = next_ticket(); }
static void second_customer(void) { tickets[1] = next_ticket(); }

int main(void) {
    serve_all(first_customer, second_customer, NULL);
    CHECK(tickets[0] != tickets[1]);
}

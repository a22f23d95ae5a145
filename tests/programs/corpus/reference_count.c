// A count is decremented atomically but tested by a second load, so both owners destroy.
// atomic: release
#include <stdatomic.h>

#include "server.h"

struct entry { atomic_int references, destroyed; };

struct entry cached = {2, 0};

void release(struct entry *entry) {
#ifdef FIXED
    int left = atomic_fetch_sub(&entry->references, 1) - 1;
#else
    atomic_fetch_sub(&entry->references, 1);
    int left = atomic_load(&entry->references);
#endif
    if (left == 0) atomic_fetch_add(&entry->destroyed, 1);
}

static void disconnect(void) { release(&cached); }

int main(void) {
    serve_all(disconnect, disconnect, NULL);
    CHECK(cached.destroyed == 1);
}

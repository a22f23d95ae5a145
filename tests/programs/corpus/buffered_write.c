// Bytes are copied to the end of a buffer before the end is moved, with no lock at all.
// atomic: buffer_write
#include "server.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
struct { char bytes[64]; size_t used; } output;

void buffer_write(const char *text) {
    size_t length = strlen(text);
#ifdef FIXED
    pthread_mutex_lock(&lock);
#endif
    memcpy(output.bytes + output.used, text, length);
    output.used += length;
#ifdef FIXED
    pthread_mutex_unlock(&lock);
#endif
}

static void get(void) { buffer_write("GET /\n"); }
static void put(void) { buffer_write("PUT /a\n"); }

int main(void) {
    serve_all(get, put, NULL);
    CHECK(strstr(output.bytes, "GET /\n") && strstr(output.bytes, "PUT /a\n"));
}

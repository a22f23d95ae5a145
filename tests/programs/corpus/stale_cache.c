// A cache is filled with a value that was replaced, and invalidated, on the way there.
// atomic: fill_cache
#include "server.h"

static pthread_mutex_t store_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t cache_lock = PTHREAD_MUTEX_INITIALIZER;
int stored_price = 10, cached_price;

void set_cache(int price) {
    pthread_mutex_lock(&cache_lock);
    cached_price = price;
    pthread_mutex_unlock(&cache_lock);
}

void fill_cache(void) {
    pthread_mutex_lock(&store_lock);
    int price = stored_price;
#ifdef FIXED
    set_cache(price);
    pthread_mutex_unlock(&store_lock);
#else
    pthread_mutex_unlock(&store_lock);
    set_cache(price);
#endif
}

static void raise_price(void) {
    pthread_mutex_lock(&store_lock);
    stored_price = 12;
    set_cache(0);
    pthread_mutex_unlock(&store_lock);
}

int main(void) {
    serve_all(fill_cache, raise_price, NULL);
    CHECK(cached_price == 0 || cached_price == stored_price);
}

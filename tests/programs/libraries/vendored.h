/* A library that is copied into the project. One call of it takes its lock twice. */
static pthread_mutex_t counter_lock = PTHREAD_MUTEX_INITIALIZER;
static long counter;

static inline void counter_add(void (*prepare)(void)) {
    pthread_mutex_lock(&counter_lock);
    pthread_mutex_unlock(&counter_lock);
    prepare();
    pthread_mutex_lock(&counter_lock);
    counter++;
    pthread_mutex_unlock(&counter_lock);
}

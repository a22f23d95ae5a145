// Functions that gcc's libtsan defines, and that a program linked to it therefore asks for unversioned.
#include <cmath>
#include <cstdio>
#include <cstring>
#include <new>
#include <sched.h>

#include "tracer/cases.h"

static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static bool is_ready;

extern "C" NOINLINE void signal_and_wait() {
    pthread_mutex_lock(&lock);
    begin_intrusion([] {
        pthread_mutex_lock(&lock);
        is_ready = true;
        pthread_cond_signal(&changed);
        pthread_mutex_unlock(&lock);
    });
    while (!is_ready) pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
    end_intrusion();
}

int main(int count, char **) {
    start_intruder();
    signal_and_wait();
    CHECK(!strcmp(realpath("/.", nullptr), "/"));
    cpu_set_t cpus;
    CHECK(!sched_getaffinity(0, sizeof cpus, &cpus) && CPU_COUNT(&cpus) > 0);
    CHECK(lgamma(count) == 0);
    static int *volatile number = new int(count);
    delete number;
    atexit([] { puts("goodbye"); });
}

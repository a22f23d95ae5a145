/* The main thread exits at the first line of input. Each later line runs a check-then-act bug. */
#include "cases.h"

NOINLINE void withdraw(void) {
    touch();
    touch_again();
    NO_TAIL_CALL();
}

static void *serve(void *main_thread) {
    pthread_join((pthread_t)main_thread, NULL);
    while (step_ready()) withdraw();
    exit(0);
}

int main(void) {
    pthread_t thread;
    start_intruder();
    pthread_create(&thread, NULL, serve, (void *)pthread_self());
    step_ready();
    pthread_exit(NULL);
}

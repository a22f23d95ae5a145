/* A violation, and then the way of ending that the argument names. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "steps.h"

static volatile int shared;
static volatile long table[4096];

NOINLINE void read_twice(void) {
    (void)shared;
    step_post(0);
    step_wait(1);
    (void)shared;
}

static void *intrude(void *unused) {
    step_wait(0);
    shared = 1;
    step_post(1);
    return unused;
}

static void *hold_a_stream(void *unused) {
    flockfile(stdin);
    step_post(2);
    pause();
    return unused;
}

NOINLINE void fill_table(void) {
    for (int i = 0; i < 4096; i++) table[i] = i;
}

static void *compute_until_cancelled(void *unused) {
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
    fill_table();
    step_post(2);
    for (;;) fill_table();
    return unused;
}

__attribute__((destructor)) static void say_goodbye(void) { puts("goodbye"); }

int main(int count, char **arguments) {
    const char *how = arguments[count - 1];
    pthread_t other;
    pthread_create(&other, NULL, intrude, NULL);
    read_twice();
    pthread_join(other, NULL);

    if (strcmp(how, "pthread_exit") == 0) pthread_exit(NULL);
    if (strcmp(how, "quick_exit") == 0) quick_exit(0);
    if (strcmp(how, "_exit") == 0) _exit(0);
    if (strcmp(how, "hang") == 0) pause();
    if (strcmp(how, "no-descriptors") == 0) {
        int status;
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0});
        if (fork() == 0) _exit(7);
        return wait(&status) < 0 || WEXITSTATUS(status) != 7 || puts("the child ran") < 0;
    }
    if (strcmp(how, "locked-stream") == 0) {
        pthread_create(&other, NULL, hold_a_stream, NULL);
        step_wait(2);
    }
    for (int i = 0; i < 50 && strcmp(how, "cancel") == 0; i++) {
        pthread_create(&other, NULL, compute_until_cancelled, NULL);
        step_wait(2);
        pthread_cancel(other);
        pthread_join(other, NULL);
        fill_table();
    }
    return 0;
}

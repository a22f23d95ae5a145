/* Correct and busy: threads transfer flat out, `busy COUNT` times each, or until the input ends.
 * Each leaves transactions in several ways, so a probe that harmed any would show. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <setjmp.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "cases.h"

static long total, limit;
static volatile int stopping;
static __thread jmp_buf jump;

NOINLINE void transfer(long round) {
    if (round % 8 || pthread_mutex_trylock(&lock)) pthread_mutex_lock(&lock);
    total++;
    pthread_mutex_unlock(&lock);
    if (round % 16 == 0) longjmp(jump, 1);
}

static void *work(void *unused) {
    (void)unused;
    volatile long round = 0;
    for (; limit ? round < limit : !stopping; round++) {
        if (!setjmp(jump)) transfer(round);
        touch();
    }
    return (void *)round;
}

/* Kills the process at the system calls that return probes and optimised probes make. */
static void confine(void) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 335, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 336, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
    CHECK(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

/* The child starts with a copy of every breakpoint. */
static void fork_and_work(void) {
    int status;
    if (fork() == 0) {
        pthread_mutex_init(&lock, NULL);
        limit = 100;
        _exit(work(NULL) != (void *)100);
    }
    CHECK(wait(&status) > 0 && status == 0);
}

int main(int argc, char **argv) {
    limit = argc > 1 ? atol(argv[1]) : 0;
    confine();
    pthread_t threads[2];
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], NULL, work, NULL);
    while (!limit && step_ready()) fork_and_work();
    stopping = 1;
    long expected = 0;
    for (int i = 0; i < 2; i++) {
        void *rounds;
        pthread_join(threads[i], &rounds);
        expected += (long)rounds;
    }
    puts(total == expected ? "correct" : "wrong");
    return total != expected;
}

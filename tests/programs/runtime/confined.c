/* Asks the kernel for something that gets in the runtime's way, and then has a violation. */
#define _GNU_SOURCE
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "tracer/cases.h"

static volatile long shared;
static void change(void) { shared++; }

NOINLINE void read_twice(void) {
    long before = shared;
    intrude(change);
    CHECK(shared != before);
}

static void forbid_membarrier(void) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_membarrier, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {4, filter};
    CHECK(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

/* Without the privilege to exceed it, the limit keeps a mistake from taking the machine's memory. */
static void limit_locking(rlim_t bytes) {
    CHECK(!setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){bytes, bytes}));
    if (geteuid() == 0) CHECK(!setuid(65534) && !prctl(PR_SET_DUMPABLE, 1));
}

/* Discarding a page fails exactly when it is locked. */
static int is_locked(void *page) { return madvise(page, 4096, MADV_DONTNEED) != 0; }
static void *new_page(void) { return mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); }

int main(int count, char **arguments) {
    const char *how = arguments[count - 1];
    void *old = new_page();
    int both = MCL_CURRENT | MCL_FUTURE;
    if (!strcmp(how, "seccomp")) {
        forbid_membarrier();
    } else if (!strcmp(how, "over-the-limit")) {
        limit_locking(1 << 16);
        CHECK(mlockall(both) == -1 && errno == ENOMEM && !is_locked(old) && !is_locked(new_page()));
    } else {
        limit_locking(8 << 20);
        CHECK(0 == (strcmp(how, "syscall") ? mlockall(both) : syscall(SYS_mlockall, both)));
        CHECK(is_locked(old) && is_locked(new_page()));
    }
    pthread_t thread;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 1 << 17);
    CHECK(!pthread_create(&thread, &small, intruder, NULL));
    read_twice();
    puts("survived");
}

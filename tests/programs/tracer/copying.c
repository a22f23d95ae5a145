/* `copying HOW` copies the page that holds `update` to anonymous memory, as programs do for huge
 * pages, and then calls the copy. It copies at its start, or with a second argument after a line of
 * input; it calls after the next line. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "cases.h"

#define PAGE 4096
#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS)

/* It refers to nothing outside itself, so that it runs at any address. */
NOINLINE __attribute__((aligned(PAGE), section("copied"))) int update(void (*step)(void), int n) {
    for (int i = 0; i < n; i++) step();
    return 3 * n + 1;
}

/* Keeps other code off that page. */
__asm__(".pushsection after_copied, \"ax\"; .balign 4096; ret; .popsection");

static void on_trap(int signal) {
    printf("own trap %d\n", signal);
}

int main(int argc, char **argv) {
    const char *how = argv[1];
    int (*call)(void (*)(void), int) = update;
    if (argc > 2) step_ready();
    char *copy = mmap(NULL, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC, ANONYMOUS, -1, 0);
    memcpy(copy, update, PAGE);
    if (!strcmp(how, "mremap") || !strcmp(how, "fork")) {
        CHECK(mremap(copy, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, update) == update);
    } else if (!strcmp(how, "mmap")) {
        CHECK(mmap(update, PAGE, PROT_READ | PROT_WRITE, ANONYMOUS | MAP_FIXED, -1, 0) == update);
        memcpy(update, copy, PAGE);
        CHECK(mprotect(update, PAGE, PROT_READ | PROT_EXEC) == 0);
    } else if (!strcmp(how, "elsewhere")) {
        call = memmove(copy + 1000, copy, 256);
    } else {
        /* The program's own breakpoint, in code that is no copy. */
        signal(SIGTRAP, on_trap);
        ((void (*)(void))memcpy(copy + 2000, "\xcc\xc3", 2))();
    }
    if (!strcmp(how, "fork") && fork() != 0) return wait(NULL) < 0;
    printf("copied to %p\n", call);
    fflush(stdout);
    step_ready();
    printf("result %d\n", call(touch, 2));
    return 0;
}

/* `forking HOW` leaves `update`, which has the bug, to a child; or with `spawn`, runs another
 * program. Each line of input is one round, and `early` forks before the first. */
#define _GNU_SOURCE
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "cases.h"

NOINLINE void update(void) {
    touch();
    touch_again();
}

int main(int argc, char **argv) {
    const char *how = argv[argc - 1];
    if (!strcmp(how, "early") && fork() == 0) pause();
    while (step_ready()) {
        if (!strcmp(how, "spawn")) CHECK(system("true") == 0);
        if (!strcmp(how, "clone") && syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) == 0) pause();
        if (!strcmp(how, "fork")) {
            if (fork() == 0) {
                start_intruder();
                update();
                _exit(0);
            }
            wait(NULL);
        }
    }
    return 0;
}

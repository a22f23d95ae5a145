/* `lives HOW` runs `update`, which has the bug, at some point in the life of a process. */
#include <fcntl.h>
#include <string.h>
#include <sys/wait.h>

#include "cases.h"

NOINLINE void update(int then_crash) {
    touch();
    intrude(touch);
    pthread_mutex_lock(&lock);
    if (then_crash) *(volatile int *)0 = 0;
    pthread_mutex_unlock(&lock);
}

static void *outlive(void *main_thread) {
    pthread_join((pthread_t)main_thread, NULL);
    while (step_ready()) update(0);
    exit(0);
}

/* Holds the lock, inside a transaction, when atomsan attaches. */
NOINLINE void halfway(void) {
    pthread_mutex_lock(&lock);
    step_ready();
    pthread_mutex_unlock(&lock);
    touch_again();
}

static void *brief(void *unused) {
    touch();
    return unused;
}

int main(int argc, char **argv) {
    const char *how = argc > 1 ? argv[1] : "";
    pthread_t thread;
    if (!strcmp(how, "fork") && fork() != 0) return wait(NULL) < 0;
    if (!strcmp(how, "orphan") && fork() != 0) return 0;
    if (!strcmp(how, "close")) for (int fd = 2 * STEP_COUNT + 3; fd < 1024; fd++) close(fd);
    start_intruder();
    if (!strcmp(how, "exec")) execl(argv[0], argv[0], (char *)NULL);
    if (!strcmp(how, "exec-later") && step_ready()) execl(argv[0], argv[0], "repeat", (char *)NULL);
    while (!strcmp(how, "repeat") && step_ready()) update(0);
    if (!strcmp(how, "halfway")) halfway();
    for (int i = 0; !strcmp(how, "churn") && i < 3000; i++)
        CHECK(!pthread_create(&thread, NULL, brief, NULL) && !pthread_join(thread, NULL));
    if (!strcmp(how, "main-exits")) {
        pthread_create(&thread, NULL, outlive, (void *)pthread_self());
        pthread_exit(NULL);
    }
    update(!strcmp(how, "crash"));
    return 0;
}

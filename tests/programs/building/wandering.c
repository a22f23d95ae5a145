/* The lost update happens in a child that has left what its parent started with. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define LIBRARY
#include "account.c"

int main(int count, char **arguments) {
    int status;
    if (!strcmp(arguments[1], "daemon")) {
        if (daemon(0, 0) == 0) race();
        return 0;
    }
    if (chdir("/") || clearenv()) return 1;
    if (fork() == 0) {
        race();
        return 0;
    }
    wait(&status);
    printf("the child exited with %d\n", WEXITSTATUS(status));
    return 0;
}

/* The lost update happens in a child process. */
#include <sys/wait.h>

#define LIBRARY
#include "account.c"

int main(void) {
    int status;
    if (fork() == 0) {
        race();
        return 0;
    }
    wait(&status);
    printf("the child exited with %d\n", WEXITSTATUS(status));
    return 0;
}

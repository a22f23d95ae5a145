/* Forces an interleaving without any synchronisation that atomsan can see.
 *
 * step_wait(n) blocks until some thread calls step_post(n), for n below STEP_COUNT; each post
 * releases one wait. Steps are pipes, so they cross fork too.
 */
#ifndef STEPS_H
#define STEPS_H

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define STEP_COUNT 16
#define STEP_UNSEEN __attribute__((no_sanitize("thread"), noinline, unused))

/* Keeps a function whole and under its own name at every optimisation level. */
#ifdef __clang__
#define NOINLINE __attribute__((noinline))
#else
#define NOINLINE __attribute__((noipa))
#endif

static int step_pipes[STEP_COUNT][2];

STEP_UNSEEN __attribute__((constructor(101))) static void step_setup(void) {
    for (int n = 0; n < STEP_COUNT; n++)
        if (pipe(step_pipes[n]) != 0) abort();
}

/* Returns 0 at the end of the input. */
STEP_UNSEEN static int step_read(int fd, char *byte) {
    ssize_t got;
    while ((got = read(fd, byte, 1)) < 0)
        if (errno != EINTR) abort();
    return got == 1;
}

STEP_UNSEEN static void step_post(int n) {
    if (write(step_pipes[n][1], "", 1) != 1) abort();
}

STEP_UNSEEN static void step_wait(int n) {
    char byte;
    if (!step_read(step_pipes[n][0], &byte)) abort();
}

/* Prints "ready" and waits for a line on standard input, so that a test can attach first.
 * Returns 0 at the end of the input. */
STEP_UNSEEN static int step_ready(void) {
    char byte;
    if (write(STDOUT_FILENO, "ready\n", 6) != 6) abort();
    while (step_read(STDIN_FILENO, &byte))
        if (byte == '\n') return 1;
    return 0;
}

#endif

/* Fails if a booking is lost. With an argument, it fails anyway.
 * The rival is late, so that only a pause in `book` lets it in. */
#include <assert.h>
#include <stdio.h>
#include <unistd.h>

#include "../steps.h"
#include "seats.h"

static void *late_rival(void *unused) {
    step_wait(0);
    usleep(2000);
    return rival(unused);
}

void audit(int arguments) { assert(seats == 8 && arguments == 1); }

int main(int argc, char **argv) {
    pthread_t thread;
    pthread_create(&thread, NULL, late_rival, NULL);
    step_post(0);
    book();
    pthread_join(thread, NULL);
    puts("booked");
    fflush(stdout);
    audit(argc);
}

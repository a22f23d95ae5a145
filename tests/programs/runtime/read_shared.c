/* Two threads read a table so often that the runtime stops noting their reads in its cells. Then
 * one reads a word twice with the other's write between. Prints how many violations that makes. */
#include <pthread.h>
#include <stdio.h>

#include "steps.h"

#define ROUNDS 100
#define WORDS 8

static volatile long table[WORDS];

NOINLINE void read_table(void) {
    for (int i = 0; i < WORDS; i++) (void)table[i];
}

NOINLINE void read_twice(int word) {
    (void)table[word];
    step_post(0);
    step_wait(1);
    (void)table[word];
}

static void *work(void *is_writer) {
    for (int round = 0; round < ROUNDS; round++) {
        /* In turns, so that each meets the other's reads on one core too. */
        for (int turn = 0; turn < 40; turn++) {
            for (int i = 0; i < (turn < 39 ? 31 + turn : 3000); i++) read_table();
            step_post(is_writer ? 2 : 3);
            step_wait(is_writer ? 3 : 2);
        }
        if (is_writer) {
            step_wait(0);
            table[round % WORDS] = round;
            step_post(1);
        } else {
            read_twice(round % WORDS);
        }
    }
    return NULL;
}

int main(void) {
    pthread_t writer;
    pthread_create(&writer, NULL, work, &writer);
    work(NULL);
    pthread_join(writer, NULL);
    printf("%d", ROUNDS);
    return 0;
}

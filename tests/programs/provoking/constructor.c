/* An atomic constructor of a private object runs before the bug. */
#include <stdlib.h>

#include "seats.h"

struct order { int count, limit; };

void book_setup(struct order *order) {
    order->count = 0;
    order->limit = 8;
    order->limit += order->count;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, rival, NULL);
    struct order *order = malloc(sizeof *order);
    book_setup(order);
    book();
    pthread_join(thread, NULL);
    free(order);
}

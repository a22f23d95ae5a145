/* A server that can start other programs. */
#include <stdlib.h>

#include "steps.h"

int main(void) {
    while (step_ready())
        if (system("true")) return 1;
    return 0;
}

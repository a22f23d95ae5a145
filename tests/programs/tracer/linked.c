/* Calls a library that it is linked to, once for each line of input. */
#include "steps.h"

void plugin_update(void);

int main(void) {
    while (step_ready()) plugin_update();
    return 0;
}

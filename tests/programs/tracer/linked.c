/* Calls a library that it is linked to, once for each line of input. */
#include "steps.h"

extern long plugin_counts[4];
void plugin_update(void);

int main(void) {
    while (step_ready()) plugin_update();
    return plugin_counts[0];
}

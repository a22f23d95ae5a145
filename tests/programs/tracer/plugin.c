/* A library with the bug in it. */
#include "cases.h"

long plugin_counts[4];

void plugin_update(void) {
    static int started;
    if (!started++) start_intruder();
    touch();
    touch_again();
}

/* A library with the bug in it. */
#include "cases.h"

void plugin_update(void) {
    static int started;
    if (!started++) start_intruder();
    touch();
    touch_again();
}

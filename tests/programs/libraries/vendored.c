/* One call into a library that only the config can tell from the program's own code, and two. */
#include "twins.h"
#include "vendored.h"

STEP_UNSEEN static void nothing(void) {}
static void add(void) { counter_add(nothing); }
NOINLINE void correct_counter(void) { counter_add(gap); }
NOINLINE void buggy_counter(void) { counter_add(nothing); gap(); counter_add(nothing); }

int main(int argc, char **argv) {
    CHOOSE(argc, argv);
    TWINS(counter, add);
}

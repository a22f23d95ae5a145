/* One call into a library that is loaded late and has no instrumentation, and two. */
#include "twins.h"

#ifdef LIBRARY
#include "vendored.h"

void add_after(void (*prepare)(void)) { counter_add(prepare); }
#else
#include <dlfcn.h>

static void (*add_after)(void (*prepare)(void));

STEP_UNSEEN static void nothing(void) {}
static void add(void) { add_after(nothing); }
NOINLINE void correct_counter(void) { add_after(gap); }
NOINLINE void buggy_counter(void) { add_after(nothing); gap(); add_after(nothing); }

int main(int argc, char **argv) {
    CHOOSE(argc, argv);
    add_after = dlsym(dlopen(argv[2], RTLD_NOW), "add_after");
    TWINS(counter, add);
}
#endif

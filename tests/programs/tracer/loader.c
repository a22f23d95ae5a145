/* `loader LIBRARY` loads it and calls it at once. With a second argument it does so, from a
 * thread that blocks every signal, for each line of input. */
#include <dlfcn.h>
#include <signal.h>

#include "cases.h"

/* Lets the pattern `*_update` match before the library is there. */
void builtin_update(void) {}

static void *load_and_call(void *path) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    void *library = dlopen(path, RTLD_NOW);
    CHECK(library);
    ((void (*)(void))dlsym(library, "plugin_update"))();
    return NULL;
}

int main(int argc, char **argv) {
    if (argc == 2) load_and_call(argv[1]);
    while (argc > 2 && step_ready()) {
        pthread_t thread;
        CHECK(!pthread_create(&thread, NULL, load_and_call, argv[1]) && !pthread_join(thread, NULL));
    }
    return 0;
}

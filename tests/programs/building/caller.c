/* Calls `race` in a library: the one it is linked to, or with -DLOAD the one it is given. */
#include <dlfcn.h>
#include <stdio.h>

void race(void);

int main(int count, char **arguments) {
#ifdef LOAD
    void *library = dlopen(arguments[1], RTLD_NOW);
    if (!library) return fprintf(stderr, "%s\n", dlerror()), 1;
    ((void (*)(void))dlsym(library, "race"))();
#else
    race();
#endif
    return 0;
}

/* Uses of the string functions that the wrapper's headers could break. An argument overflows. */
#include <stddef.h>
#ifndef UNDECLARED
#include <string.h>
#endif

#ifdef OWN_COPY
char *strcpy(char *to, const char *from) {
    size_t at = 0;
    while ((to[at] = from[at])) at++;
    return to;
}
#endif

#ifdef memset
void *memset(void *to, int byte, size_t size) {
    while (size--) ((volatile char *)to)[size] = (char)byte;
    return to;
}
#endif

static const size_t length = 4;
static struct {
    void *(*memcpy)(void *, const void *, size_t);
} table;

int main(int argc, char **argv) {
    char text[8], copy[8];
    char *same = strcpy(text, "four");
    memset(copy, 0, argv[1] ? 4 * (size_t)argc + 1 : 8);
#ifdef UNDECLARED
    memcpy(copy, same, length);
#else
    table.memcpy = memcpy;
    table.memcpy(copy, same, length);
#endif
    return same != text || strcmp(copy, "four") != 0;
}

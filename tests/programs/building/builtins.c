/* `update` writes a record twice. In between, another thread touches it with the function that the
 * first argument names, or with a second argument touches another record. Also valid C++. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <wchar.h>

#include "steps.h"

#ifdef BUILTIN
#define CALL(name) __builtin_##name
#else
#define CALL(name) name
#endif

#define WIDE(text) ((wchar_t *)(void *)(text))

struct __attribute__((aligned(sizeof(wchar_t)))) record {
    char text[48];
} shared, unrelated, spare, other = {"a text of some length"}, *volatile chosen = &shared;
volatile int result;

#define WAYS(WAY)                                                  \
    WAY(memcpy, CALL(memcpy)(text, other.text, 40))                \
    WAY(memcpy_word, CALL(memcpy)(text, "word", 4))                \
    WAY(memcpy_from, CALL(memcpy)(spare.text, text, 24))           \
    WAY(memmove, CALL(memmove)(text, other.text, 12))              \
    WAY(mempcpy, CALL(mempcpy)(text, other.text, 40))              \
    WAY(memset, CALL(memset)(text, 1, 40))                         \
    WAY(memset_word, CALL(memset)(text, 0x81, 16))                 \
    WAY(bzero, CALL(bzero)(text, 40))                              \
    WAY(explicit_bzero, explicit_bzero(text, 40))                  \
    WAY(wmemcpy, wmemcpy(WIDE(text), WIDE(other.text), 8))         \
    WAY(wmemset, wmemset(WIDE(text), 1, 8))                        \
    WAY(strcpy, CALL(strcpy)(text, "closed"))                      \
    WAY(stpcpy, CALL(stpcpy)(text, "closed"))                      \
    WAY(strncpy, CALL(strncpy)(text, "closed", 12))                \
    WAY(strcat, CALL(strcat)(text, "closed"))                      \
    WAY(stpncpy, CALL(stpncpy)(text, "closed", 12))                \
    WAY(strncat, CALL(strncat)(text, "closed", 12))                \
    WAY(memcmp, result = CALL(memcmp)(text, other.text, 24) == 0)  \
    WAY(memcmp_word, result = CALL(memcmp)(text, "x234", 4) == 0)  \
    WAY(strcmp, result = CALL(strcmp)(text, "x2") == 0)            \
    WAY(loop, for (int i = 0; i < 48; i++) text[i] += (char)(i + 1))

#define DEFINE(name, statement)                \
    NOINLINE void *by_##name(void *argument) { \
        char *text = chosen->text;             \
        step_wait(0);                          \
        statement;                             \
        step_post(1);                          \
        return argument;                       \
    }
WAYS(DEFINE)

NOINLINE void update(void) {
    shared.text[0] = 'x';
    step_post(0);
    step_wait(1);
    shared.text[47] = shared.text[0];
    shared.text[0] = 'y';
}

int main(int argc, char **argv) {
    pthread_t thread;
    if (argc > 2) chosen = &unrelated;
#define START(name, statement) \
    if (strcmp(argv[1], #name) == 0) pthread_create(&thread, NULL, by_##name, NULL);
    WAYS(START)
    update();
    pthread_join(thread, NULL);
    for (int i = 0; i < 48; i++) printf("%d %d\n", shared.text[i], spare.text[i]);
    printf("%d\n", result);
}

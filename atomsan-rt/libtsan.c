/* What the stand-in for gcc's libtsan.so needs besides the runtime.
 *
 * libtsan defines hundreds of other libraries' functions, and a program that is linked to it asks for
 * those with no version and may not load the libraries they come from. For most that is harmless,
 * since the dynamic linker finds the one definition in libc or libm. The others are forwarded here:
 * those of which it would pick an older, different version, and those that it might not find at all.
 * An executable that links the runtime itself binds them as usual, so they are not in the runtime.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <unistd.h>

/* Asking a library's own handle gives the default version, which RTLD_NEXT does only since glibc 2.36. */
static void *find_in(const char *library, const char *name) {
    void *handle = dlopen(library, RTLD_LAZY);
    return handle ? dlsym(handle, name) : NULL;
}

/* Before glibc 2.34 some are in libpthread, whose handle also searches libc. */
static void *find_default(const char *name) { return find_in("libpthread.so.0", name); }

/* The program's own choice of allocator or C++ library comes first. */
static void *find_next(const char *library, const char *name) {
    void *next = dlsym(RTLD_NEXT, name);
    return next ? next : find_in(library, name);
}

static void *remember(void **known, void *found, const char *name) {
    if (!found) {
        fprintf(stderr, "atomsan: error: the program calls %s, which no installed library defines\n", name);
        _exit(2);
    }
    __atomic_store_n(known, found, __ATOMIC_RELEASE);
    return found;
}

#define FORWARD(name, lookup, result, parameters, arguments)                    \
    static void *next_##name;                                                   \
    result forward_##name parameters __asm__(#name);                            \
    result forward_##name parameters {                                          \
        void *next = __atomic_load_n(&next_##name, __ATOMIC_ACQUIRE);           \
        if (!next) next = remember(&next_##name, lookup, #name);                \
        return ((result(*) parameters)next)arguments;                           \
    }

/* A function with fewer integer or pointer arguments ignores the other registers. */
#define INTEGERS(name, lookup) \
    FORWARD(name, lookup, long, (long a, long b, long c, long d, long e, long f), (a, b, c, d, e, f))

/* These are looked up before `main`, because a signal handler may be their first caller. */
#define LIBC(name)                                                              \
    INTEGERS(name, find_default(#name))                                         \
    __attribute__((constructor)) static void prepare_##name(void) { next_##name = find_default(#name); }
#define CXX(name) INTEGERS(name, find_next("libstdc++.so.6", #name))
#define LIBM(name, real) FORWARD(name, find_in("libm.so.6", #name), real, (real x), (x))

LIBC(fmemopen) LIBC(glob) LIBC(glob64) LIBC(posix_spawn) LIBC(posix_spawnp)
LIBC(pthread_attr_getaffinity_np) LIBC(pthread_cond_broadcast) LIBC(pthread_cond_destroy)
LIBC(pthread_cond_init) LIBC(pthread_cond_signal) LIBC(pthread_getaffinity_np) LIBC(pthread_kill)
LIBC(realpath) LIBC(regexec) LIBC(sched_getaffinity)

LIBM(lgamma, double) LIBM(lgammaf, float) LIBM(lgammal, long double)

CXX(_Znwm) CXX(_ZnwmRKSt9nothrow_t) CXX(_ZnwmSt11align_val_t)
CXX(_ZnwmSt11align_val_tRKSt9nothrow_t) CXX(_Znam) CXX(_ZnamRKSt9nothrow_t)
CXX(_ZnamSt11align_val_t) CXX(_ZnamSt11align_val_tRKSt9nothrow_t) CXX(_ZdlPv) CXX(_ZdlPvm)
CXX(_ZdlPvRKSt9nothrow_t) CXX(_ZdlPvSt11align_val_t) CXX(_ZdlPvmSt11align_val_t)
CXX(_ZdlPvSt11align_val_tRKSt9nothrow_t) CXX(_ZdaPv) CXX(_ZdaPvm) CXX(_ZdaPvRKSt9nothrow_t)
CXX(_ZdaPvSt11align_val_t) CXX(_ZdaPvmSt11align_val_t) CXX(_ZdaPvSt11align_val_tRKSt9nothrow_t)
CXX(__cxa_guard_acquire) CXX(__cxa_guard_release) CXX(__cxa_guard_abort)

INTEGERS(crypt, find_next("libcrypt.so.1", "crypt"))
INTEGERS(crypt_r, find_next("libcrypt.so.1", "crypt_r"))

/* glibc has these two only in its static part and as a macro. */
int __cxa_atexit(void (*handler)(void *), void *argument, void *module);
int forward_atexit(void (*handler)(void *)) __asm__("atexit");
int forward_atexit(void (*handler)(void *)) { return __cxa_atexit(handler, NULL, NULL); }
__asm__(".text; .globl sigsetjmp; .type sigsetjmp, @function; sigsetjmp: jmp __sigsetjmp@PLT");

/* gcc treats memcpy like __builtin_memcpy, so each such function gets an inline definition that
 * leads to atomsan_builtins.h. Under _FORTIFY_SOURCE, glibc has made those definitions already.
 *
 * -fno-builtin would turn every small memcpy into a call, and would cut the returned pointer to an
 * int in old code that never declares the function. */
#include_next <string.h>
#include <atomsan_builtins.h>

#if defined __ATOMSAN_BUILTINS_H && defined _STRING_H && defined __fortify_function && \
    !(__USE_FORTIFY_LEVEL > 0) && !defined __ATOMSAN_STRING_H
#define __ATOMSAN_STRING_H

#define __ATOMSAN_SIZED(result, name, source)                                         \
    __fortify_function result __NTH(name(result __to, source __from, size_t __size)) { \
        return __atomsan_##name(__to, __from, __size);                                \
    }
#define __ATOMSAN_TERMINATED(name)                                         \
    __fortify_function char *__NTH(name(char *__to, const char *__from)) { \
        return __atomsan_##name(__to, __from);                             \
    }

/* A name that is a macro stands for a replacement of the program's own. */
__BEGIN_DECLS
#ifndef memcpy
__ATOMSAN_SIZED(void *, memcpy, const void *)
#endif
#ifndef memmove
__ATOMSAN_SIZED(void *, memmove, const void *)
#endif
#ifndef memset
__ATOMSAN_SIZED(void *, memset, int)
#endif
#if !defined mempcpy && defined __USE_GNU
__ATOMSAN_SIZED(void *, mempcpy, const void *)
#endif
#ifndef strncpy
__ATOMSAN_SIZED(char *, strncpy, const char *)
#endif
#if !defined stpncpy && defined __USE_XOPEN2K8
__ATOMSAN_SIZED(char *, stpncpy, const char *)
#endif
#ifndef strncat
__ATOMSAN_SIZED(char *, strncat, const char *)
#endif
#ifndef strcpy
__ATOMSAN_TERMINATED(strcpy)
#endif
#if !defined stpcpy && defined __USE_XOPEN2K8
__ATOMSAN_TERMINATED(stpcpy)
#endif
#ifndef strcat
__ATOMSAN_TERMINATED(strcat)
#endif
__END_DECLS

#endif

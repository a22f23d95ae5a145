/* As string.h, for the two functions that are declared here. */
#include_next <strings.h>
#include <atomsan_builtins.h>

#if defined __ATOMSAN_BUILTINS_H && defined _STRINGS_H && defined __fortify_function && \
    !(__USE_FORTIFY_LEVEL > 0) && (defined __USE_MISC || !defined __USE_XOPEN2K8) &&    \
    !defined __ATOMSAN_STRINGS_H
#define __ATOMSAN_STRINGS_H

__BEGIN_DECLS
#ifndef bzero
__fortify_function void __NTH(bzero(void *__to, size_t __size)) {
    __atomsan_memset(__to, 0, __size);
}
#endif
#ifndef bcopy
__fortify_function void __NTH(bcopy(const void *__from, void *__to, size_t __size)) {
    __atomsan_memmove(__to, __from, __size);
}
#endif
__END_DECLS

#endif

/* Makes gcc call the C library for __builtin_memcpy and its family.
 *
 * gcc expands these builtins after it has placed its hooks, so the runtime would see none of their
 * accesses. Each is redirected to a declaration that has the library's symbol but another name,
 * which gcc does not recognise. The runtime intercepts that call.
 *
 * Only reserved names are declared here, so that no program can clash with them. */
#if defined __SANITIZE_THREAD__ && !defined __ASSEMBLER__ && !defined ATOMSAN_KEEP_BUILTINS && \
    !defined __ATOMSAN_BUILTINS_H
#define __ATOMSAN_BUILTINS_H

#ifdef __cplusplus
extern "C" {
#endif

#define __ATOMSAN_SYMBOL(symbol) \
    __asm__(symbol) __attribute__((__nothrow__, __leaf__, __visibility__("default")))
/* Where gcc does not inline one of these, it calls the symbol, which does the same. */
#define __ATOMSAN_INLINE extern __inline __attribute__((__gnu_inline__, __artificial__))
#define __ATOMSAN_SIZE __SIZE_TYPE__

/* Programs use memcpy for unaligned words. Those stay one load and one store, which get hooks. */
#define __ATOMSAN_WORD(size, type, statement)                                     \
    if (__builtin_constant_p(__size) && __size == size) {                         \
        typedef type __attribute__((__may_alias__, __aligned__(1))) __word;       \
        statement;                                                                \
        return __to;                                                              \
    }
#define __ATOMSAN_WORDS(statement)                \
    __ATOMSAN_WORD(1, __UINT8_TYPE__, statement)  \
    __ATOMSAN_WORD(2, __UINT16_TYPE__, statement) \
    __ATOMSAN_WORD(4, __UINT32_TYPE__, statement) \
    __ATOMSAN_WORD(8, __UINT64_TYPE__, statement) \
    __ATOMSAN_WORD(16, __uint128_t, statement)
#define __ATOMSAN_COPY __word __value = *(const __word *)__from; *(__word *)__to = __value
#define __ATOMSAN_FILL *(__word *)__to = (__word)-1 / 255 * (unsigned char)__from

#define __ATOMSAN_MEMORY(name, source, statement)                                                \
    void *__atomsan_libc_##name(void *, source, __ATOMSAN_SIZE) __ATOMSAN_SYMBOL(#name);         \
    void *__atomsan_libc_##name##_chk(void *, source, __ATOMSAN_SIZE, __ATOMSAN_SIZE)            \
        __ATOMSAN_SYMBOL("__" #name "_chk");                                                     \
    __ATOMSAN_INLINE void *__atomsan_##name(void *, source, __ATOMSAN_SIZE)                      \
        __ATOMSAN_SYMBOL(#name);                                                                 \
    __ATOMSAN_INLINE void *__atomsan_##name##_chk(void *, source, __ATOMSAN_SIZE, __ATOMSAN_SIZE) \
        __ATOMSAN_SYMBOL("__" #name "_chk");                                                     \
    __ATOMSAN_INLINE void *__atomsan_##name(void *__to, source __from, __ATOMSAN_SIZE __size) {  \
        __ATOMSAN_WORDS(statement)                                                               \
        return __atomsan_libc_##name(__to, __from, __size);                                      \
    }                                                                                            \
    __ATOMSAN_INLINE void *__atomsan_##name##_chk(void *__to, source __from,                     \
                                                  __ATOMSAN_SIZE __size, __ATOMSAN_SIZE __room) { \
        if (__size <= __room) return __atomsan_##name(__to, __from, __size);                     \
        return __atomsan_libc_##name##_chk(__to, __from, __size, __room);                        \
    }
__ATOMSAN_MEMORY(memcpy, const void *, __ATOMSAN_COPY)
__ATOMSAN_MEMORY(memmove, const void *, __ATOMSAN_COPY)
__ATOMSAN_MEMORY(memset, int, __ATOMSAN_FILL)

#define __ATOMSAN_CALL(result, name, ...)                                   \
    result __atomsan_##name(result, __VA_ARGS__) __ATOMSAN_SYMBOL(#name);   \
    result __atomsan_##name##_chk(result, __VA_ARGS__, __ATOMSAN_SIZE)      \
        __ATOMSAN_SYMBOL("__" #name "_chk");
__ATOMSAN_CALL(void *, mempcpy, const void *, __ATOMSAN_SIZE)
__ATOMSAN_CALL(char *, strcpy, const char *)
__ATOMSAN_CALL(char *, stpcpy, const char *)
__ATOMSAN_CALL(char *, strcat, const char *)
__ATOMSAN_CALL(char *, strncpy, const char *, __ATOMSAN_SIZE)
__ATOMSAN_CALL(char *, stpncpy, const char *, __ATOMSAN_SIZE)
__ATOMSAN_CALL(char *, strncat, const char *, __ATOMSAN_SIZE)

/* The runtime intercepts only the plain form of these two, so a call that fits is made as that. */
__ATOMSAN_SIZE __atomsan_strnlen(const char *, __ATOMSAN_SIZE) __ATOMSAN_SYMBOL("strnlen");
#define __ATOMSAN_IF_FITS(name, fits)                                                         \
    __ATOMSAN_INLINE char *__atomsan_fit_##name(char *, const char *, __ATOMSAN_SIZE,         \
                                                __ATOMSAN_SIZE) __ATOMSAN_SYMBOL("__" #name "_chk"); \
    __ATOMSAN_INLINE char *__atomsan_fit_##name(char *__to, const char *__from,               \
                                                __ATOMSAN_SIZE __size, __ATOMSAN_SIZE __room) { \
        if (fits) return __atomsan_##name(__to, __from, __size);                              \
        return __atomsan_##name##_chk(__to, __from, __size, __room);                          \
    }
__ATOMSAN_IF_FITS(stpncpy, __size <= __room)
__ATOMSAN_IF_FITS(strncat, __atomsan_strnlen(__to, __room) + __atomsan_strnlen(__from, __size) < __room)

void __atomsan_bzero(void *, __ATOMSAN_SIZE) __ATOMSAN_SYMBOL("bzero");
void __atomsan_bcopy(const void *, void *, __ATOMSAN_SIZE) __ATOMSAN_SYMBOL("bcopy");

#ifdef __cplusplus
}
#endif

/* These take arguments, so that __has_builtin still finds the builtin. */
#define __builtin_memcpy(...) __atomsan_memcpy(__VA_ARGS__)
#define __builtin_memmove(...) __atomsan_memmove(__VA_ARGS__)
#define __builtin_memset(...) __atomsan_memset(__VA_ARGS__)
#define __builtin_mempcpy(...) __atomsan_mempcpy(__VA_ARGS__)
#define __builtin_strcpy(...) __atomsan_strcpy(__VA_ARGS__)
#define __builtin_stpcpy(...) __atomsan_stpcpy(__VA_ARGS__)
#define __builtin_strcat(...) __atomsan_strcat(__VA_ARGS__)
#define __builtin_strncpy(...) __atomsan_strncpy(__VA_ARGS__)
#define __builtin_stpncpy(...) __atomsan_stpncpy(__VA_ARGS__)
#define __builtin_strncat(...) __atomsan_strncat(__VA_ARGS__)
#define __builtin_bzero(...) __atomsan_bzero(__VA_ARGS__)
#define __builtin_bcopy(...) __atomsan_bcopy(__VA_ARGS__)

/* What _FORTIFY_SOURCE turns the library's functions into. The checks stay. */
#define __builtin___memcpy_chk(...) __atomsan_memcpy_chk(__VA_ARGS__)
#define __builtin___memmove_chk(...) __atomsan_memmove_chk(__VA_ARGS__)
#define __builtin___memset_chk(...) __atomsan_memset_chk(__VA_ARGS__)
#define __builtin___mempcpy_chk(...) __atomsan_mempcpy_chk(__VA_ARGS__)
#define __builtin___strcpy_chk(...) __atomsan_strcpy_chk(__VA_ARGS__)
#define __builtin___stpcpy_chk(...) __atomsan_stpcpy_chk(__VA_ARGS__)
#define __builtin___strcat_chk(...) __atomsan_strcat_chk(__VA_ARGS__)
#define __builtin___strncpy_chk(...) __atomsan_strncpy_chk(__VA_ARGS__)
#define __builtin___stpncpy_chk(...) __atomsan_fit_stpncpy(__VA_ARGS__)
#define __builtin___strncat_chk(...) __atomsan_fit_strncat(__VA_ARGS__)

#endif

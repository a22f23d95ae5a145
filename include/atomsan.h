/* atomsan.h: say in the source what should be atomic.
 *
 *     ATOMSAN_ATOMIC void withdraw(long amount) { ... }    every call is a transaction
 *
 *     ATOMSAN_BEGIN(); ... ATOMSAN_END();                  so is what runs between these
 *
 *     { atomsan::Scope scope; ... }                        in C++, until the scope is left
 *
 * Each annotation is a no-op instruction that atomsan recognises, so there is no library to link
 * and no config to write. They vanish on other platforms, or with ATOMSAN_DISABLE defined.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef ATOMSAN_H
#define ATOMSAN_H

#if defined(__GNUC__) && defined(__x86_64__) && defined(__linux__) && !defined(ATOMSAN_DISABLE)

/* Both prologues are a no-op after a run of padding. A section of its own would be simpler, but
 * gcc ignores that on templates, and its patchable entries break the link of inline functions. */
#ifdef __clang__
#define ATOMSAN_ATOMIC __attribute__((__noinline__, __patchable_function_entry__(49, 48)))
#else
#define ATOMSAN_ATOMIC __attribute__((__noipa__, __ms_hook_prologue__))
#endif

#if defined(__SANITIZE_THREAD__)
#define ATOMSAN_INSTRUMENTED_
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define ATOMSAN_INSTRUMENTED_
#endif
#endif

#ifdef ATOMSAN_INSTRUMENTED_
#ifdef __cplusplus
extern "C" {
#endif
/* Weak, so that the program also links against ThreadSanitizer's own runtime. */
void __atomsan_begin(void) __attribute__((__weak__, __nothrow__, __visibility__("default")));
void __atomsan_end(void) __attribute__((__weak__, __nothrow__, __visibility__("default")));
#ifdef __cplusplus
}
#endif
#define ATOMSAN_CALL_(hook) if (hook) hook()
#else
#define ATOMSAN_CALL_(hook) (void)0
#endif

/* nop; nopl TAG(%rax,%rax,1). The clobber keeps memory accesses on their side of the mark. */
#define ATOMSAN_MARK_(hook, tag)                                                                   \
    do {                                                                                           \
        ATOMSAN_CALL_(hook);                                                                       \
        __asm__ __volatile__(".byte 0x90, 0x0f, 0x1f, 0x84, 0\n\t.ascii \"" tag "\""               \
                             : : : "memory");                                                      \
    } while (0)

#define ATOMSAN_BEGIN() ATOMSAN_MARK_(__atomsan_begin, "ASNB")
#define ATOMSAN_END() ATOMSAN_MARK_(__atomsan_end, "ASNE")
/* Inlined even at -O0, so that the transaction is named after the user's function. */
#define ATOMSAN_INLINE_ __attribute__((__always_inline__))

#else

#define ATOMSAN_ATOMIC
#define ATOMSAN_BEGIN() ((void)0)
#define ATOMSAN_END() ((void)0)
#define ATOMSAN_INLINE_

#endif

#ifdef __cplusplus
namespace atomsan {

/* A transaction from here to the end of the block, however that is left. */
class Scope {
public:
    ATOMSAN_INLINE_ Scope() { ATOMSAN_BEGIN(); }
    ATOMSAN_INLINE_ ~Scope() { ATOMSAN_END(); }

private:
    Scope(const Scope &);
    Scope &operator=(const Scope &);
};

} /* namespace atomsan */
#endif

#endif /* ATOMSAN_H */

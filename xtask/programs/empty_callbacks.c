/* The -fsanitize=thread ABI with no checking behind it: the floor under every tool that uses it. */
#include <stdint.h>
#include <string.h>

#define ACCESSES(size)                                                                             \
    void __tsan_read##size(void *address) {}                                                       \
    void __tsan_write##size(void *address) {}                                                      \
    void __tsan_read_write##size(void *address) {}                                                 \
    void __tsan_unaligned_read##size(void *address) {}                                             \
    void __tsan_unaligned_write##size(void *address) {}                                            \
    void __tsan_unaligned_read_write##size(void *address) {}

ACCESSES(1)
ACCESSES(2)
ACCESSES(4)
ACCESSES(8)
ACCESSES(16)

void __tsan_init(void) {}
void __tsan_func_entry(void *caller) {}
void __tsan_func_exit(void) {}
void __tsan_read_range(void *address, size_t size) {}
void __tsan_write_range(void *address, size_t size) {}
void __tsan_vptr_read(void *address) {}
void __tsan_vptr_update(void *address, void *value) {}

void *__tsan_memcpy(void *to, const void *from, size_t size) { return memcpy(to, from, size); }
void *__tsan_memmove(void *to, const void *from, size_t size) { return memmove(to, from, size); }
void *__tsan_memset(void *to, int byte, size_t size) { return memset(to, byte, size); }

#define ORDER __ATOMIC_SEQ_CST

#define UPDATE(bits, name, builtin)                                                                \
    uint##bits##_t __tsan_atomic##bits##_##name(uint##bits##_t *at, uint##bits##_t value, int o) { \
        return builtin(at, value, ORDER);                                                          \
    }

#define COMPARE(bits, strength)                                                                    \
    int __tsan_atomic##bits##_compare_exchange_##strength(                                         \
        uint##bits##_t *at, uint##bits##_t *expected, uint##bits##_t value, int o, int f) {        \
        return __atomic_compare_exchange_n(at, expected, value, 0, ORDER, ORDER);                  \
    }

#define ATOMICS(bits)                                                                              \
    uint##bits##_t __tsan_atomic##bits##_load(uint##bits##_t *at, int order) {                     \
        return __atomic_load_n(at, ORDER);                                                         \
    }                                                                                              \
    void __tsan_atomic##bits##_store(uint##bits##_t *at, uint##bits##_t value, int order) {        \
        if (order == ORDER)                                                                        \
            __atomic_store_n(at, value, ORDER);                                                    \
        else                                                                                       \
            __atomic_store_n(at, value, __ATOMIC_RELEASE);                                         \
    }                                                                                              \
    uint##bits##_t __tsan_atomic##bits##_compare_exchange_val(                                     \
        uint##bits##_t *at, uint##bits##_t expected, uint##bits##_t value, int o, int f) {         \
        return __sync_val_compare_and_swap(at, expected, value);                                   \
    }                                                                                              \
    COMPARE(bits, strong)                                                                          \
    COMPARE(bits, weak)                                                                            \
    UPDATE(bits, exchange, __atomic_exchange_n)                                                    \
    UPDATE(bits, fetch_add, __atomic_fetch_add)                                                    \
    UPDATE(bits, fetch_sub, __atomic_fetch_sub)                                                    \
    UPDATE(bits, fetch_and, __atomic_fetch_and)                                                    \
    UPDATE(bits, fetch_or, __atomic_fetch_or)

ATOMICS(8)
ATOMICS(16)
ATOMICS(32)
ATOMICS(64)

void __tsan_atomic_thread_fence(int order) { __atomic_thread_fence(ORDER); }
void __tsan_atomic_signal_fence(int order) {}

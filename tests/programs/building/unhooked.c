/* `change` makes an access that some compiler gives no hook. It never runs, so any processor will
 * do. With PRIVATE, it touches only its own stack. */
#include <immintrin.h>

#include "steps.h"

int shared[16] __attribute__((aligned(64)));
double total;

#ifdef PRIVATE
#define CELLS(name) int name[16] __attribute__((aligned(64)))
#else
#define CELLS(name) int *name = shared
#endif

NOINLINE int change(int value) {
    CELLS(cells);
#if defined WIDE
    _mm256_storeu_si256((__m256i *)cells, _mm256_set1_epi32(value));
#elif defined MASKED
    _mm256_maskstore_epi32(cells, _mm256_set1_epi32(value), _mm256_set1_epi32(1));
#elif defined MASKED_512
    _mm512_mask_storeu_epi32(cells, value, _mm512_set1_epi32(1));
#elif defined GATHER
    value = _mm256_extract_epi32(_mm256_i32gather_epi32(cells, _mm256_set1_epi32(value), 4), 0);
#elif defined ASSEMBLY
    __asm__ volatile("lock incl %0" : "+m"(cells[0]));
#elif defined FLOATING
    __atomic_fetch_add(&total, 1.0, __ATOMIC_SEQ_CST);
#endif
#ifdef PRIVATE
    value = cells[value];
#endif
    return value;
}

NOINLINE void update(void) { shared[0]++; }

int main(int argc, char **argv) {
    update();
    return argc > 1 ? change(argc) : 0;
}

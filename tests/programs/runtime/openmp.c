/* Two of OpenMP's workers, which allow asynchronous cancellation under clang, both take the last coin. */
#include <omp.h>

#include "steps.h"

static int coins = 1;

NOINLINE void take(int is_first) {
    int has_coin;
#pragma omp critical
    has_coin = coins > 0;
    step_post(!is_first);
    step_wait(is_first);
#pragma omp critical
    coins -= has_coin;
}

int main(void) {
#pragma omp parallel num_threads(3)
    if (omp_get_thread_num() != 0) take(omp_get_thread_num() == 1);
}

/* At -O2 gcc keeps these sums in scratch registers across the markers, which it knows are empty. */
#include <stdio.h>

__attribute__((noinline)) void txn_begin(void) { __asm__ volatile(""); }
__attribute__((noinline)) void txn_commit(void) { __asm__ volatile(""); }

int main(int count, char **arguments) {
    long a = count, b = a, c = a, d = a, e = a, f = a;
    double x = count, y = x;
    for (int round = 0; round < 20 * count; round++) {
        txn_begin();
        a += f, b += a, c += b, d += c, e += d, f ^= e, x += y, y += x;
        txn_commit();
    }
    printf("%ld %ld %ld %ld %ld %ld %g %g\n", a, b, c, d, e, f, x, y);
    return 0;
}

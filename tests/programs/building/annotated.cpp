// Annotations in inline functions and templates. A second copy of this file, built with -DTWIN,
// gives the linker duplicates to discard.
#include <atomsan.h>

#include "intrusion.h"

inline long balance;

struct Account {
    ATOMSAN_ATOMIC void member() { UPDATE(balance); }
};

template <typename T> ATOMSAN_ATOMIC void generic(T) { UPDATE(balance); }

inline void scoped() {
    atomsan::Scope scope;
    UPDATE(balance);
    throw 1;
}

static NOINLINE void unmarked() { UPDATE(balance); }

#ifdef TWIN
void twin() {
#else
int main() {
#endif
    INTRUDE(balance, Account().member());
    INTRUDE(balance, generic(1));
    INTRUDE(balance, try { scoped(); } catch (int){});
    INTRUDE(balance, unmarked());
}

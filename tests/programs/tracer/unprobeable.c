/* Functions whose first or last instruction cannot carry a probe. */
int counter, other;

__attribute__((naked)) void locked_first(void) { __asm__("lock incl counter(%rip); ret"); }
__attribute__((naked)) void prefixed_return(void) { __asm__("nop; .byte 0x2e; ret"); }

int main(void) {
    locked_first();
    prefixed_return();
    return 0;
}

/* Runs each function of the generated table `cases` from several known states, and prints a hash of
 * the registers and the memory that it leaves. A case ends in a signal, at `landing` or at a fault
 * of its own, and the handler starts the next one. Standard error names the cases whose first
 * instruction has a probe. Build it without PIE, so that every run has the same addresses. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <ucontext.h>

#define WORDS 256
#define STATES (sizeof flags / sizeof *flags)
/* The arithmetic flags, and the trap and direction flags. */
#define COMPARED_FLAGS 0xdd5

struct test_case {
    const char *name;
    const unsigned char *code;
};

extern const struct test_case cases[];
extern const char landing[];

/* Between them, these make each condition both true and false. */
static const greg_t flags[] = {0, 0x8c5, 0x80};

/* The stack is its upper half, so the red zone is compared too. */
_Alignas(64) uint64_t memory[WORDS];
_Thread_local uint64_t thread_word;
static size_t started;

static uint64_t mix(uint64_t hash, const void *start, size_t size) {
    for (const unsigned char *byte = start; size--; byte++) hash = (hash ^ *byte) * 0x100000001b3;
    return hash;
}

static void print_state(size_t run, const siginfo_t *info, mcontext_t *machine) {
    machine->gregs[REG_EFL] &= COMPARED_FLAGS;
    uint64_t hash = mix(0, machine->gregs, (REG_EFL + 1) * sizeof(greg_t));
    hash = mix(hash, machine->fpregs->_xmm, sizeof machine->fpregs->_xmm);
    hash = mix(mix(hash, memory, sizeof memory), &thread_word, sizeof thread_word);
    printf("%s from state %zu: signal %d at %p, hash %lx\n", cases[run / STATES].name, run % STATES,
           info->si_signo, info->si_addr, hash);
}

static void set_state(size_t run, mcontext_t *machine) {
    /* In the last state the registers point nowhere, so that the instruction faults. */
    uintptr_t base = run % STATES == STATES - 1 ? 0 : (uintptr_t)memory;
    for (int n = 0; n < WORDS; n++) memory[n] = (uintptr_t)landing + 2 * (n % 8);
    for (int n = 0; n < REG_RSP; n++) machine->gregs[n] = base + 64 * n;
    for (int n = 0; n < 64; n++) machine->fpregs->_xmm[n / 4].element[n % 4] = 0x3f800001 * (n + 1u);
    thread_word = 7;
    machine->gregs[REG_RSP] = (uintptr_t)&memory[WORDS - 32];
    machine->gregs[REG_RIP] = (uintptr_t)cases[run / STATES].code;
    machine->gregs[REG_EFL] = flags[run % STATES];
}

static void next_case(int signal, siginfo_t *info, void *context) {
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    if (started) print_state(started - 1, info, machine);
    if (!cases[started / STATES].name) exit(0);
    set_state(started++, machine);
    (void)signal;
}

int main(void) {
    for (const struct test_case *it = cases; it->name; it++)
        if (it->code[0] == 0xcc) fprintf(stderr, "probed %s\n", it->name);
    sigaltstack(&(stack_t){.ss_sp = malloc(1 << 20), .ss_size = 1 << 20}, NULL);
    struct sigaction action = {.sa_sigaction = next_case, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    const int signals[] = {SIGILL, SIGSEGV, SIGBUS, SIGFPE, SIGTRAP};
    for (size_t n = 0; n < sizeof signals / sizeof *signals; n++) sigaction(signals[n], &action, NULL);
    /* The kernel restores vector registers from the context only if they were in use. */
    __asm__ volatile("pcmpeqd %%xmm0, %%xmm0; ud2" : : : "xmm0");
}

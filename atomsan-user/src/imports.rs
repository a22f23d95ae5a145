//! The import scan: what a module may yet do to its process, judging by the functions that it calls.

use crate::symbols::Module;
use crate::toolchain::{has_runtime, is_runtime_function};

const LOADS_LIBRARIES: &str = "dlopen dlmopen";
const STARTS_PROGRAMS: &str = "execve execv execvp execvpe execl execle execlp execveat fexecve \
    posix_spawn posix_spawnp system popen";
const FORKS: &str = "fork _Fork daemon forkpty";
/// The first ones make processes; the others have glibc load its unwinder, could do anything, or
/// could make a copy of the code, breakpoints included.
const CHANGES_OTHERWISE: &str = "vfork clone wordexp \
    pthread_exit pthread_cancel thrd_exit backtrace syscall dlsym dlvsym \
    mmap mmap64 mremap mprotect pkey_mprotect shmat";
const SANITIZES_LEAKS: &str = "__asan_init __lsan_init";

/// Whether `module` calls one of the space-separated functions, or has it linked in.
pub fn uses(module: &Module, symbols: &str) -> bool {
    let symbols: Vec<_> = symbols.split(' ').collect();
    let mentions = |symbol: &&str| module.imports(symbol) || !module.lookup(symbol).is_empty();
    // The runtime's own calls do not count.
    let by_program = |call: &u64| {
        !module
            .function_at(call - 1)
            .is_some_and(is_runtime_function)
    };
    !module.is_toolchain_library()
        && symbols.iter().any(mentions)
        && (!has_runtime(module) || module.calls_to(&symbols).iter().any(by_program))
}

/// Whether the C library is linked into it.
pub fn is_static(module: &Module) -> bool {
    module.dependencies().needed.is_empty() && !module.file_name().contains(".so")
}

pub fn loads_libraries(module: &Module) -> bool {
    uses(module, LOADS_LIBRARIES)
}

/// A stripped static executable does not say, so it may.
pub fn starts_programs(module: &Module) -> bool {
    uses(module, STARTS_PROGRAMS) || is_static(module) && !module.has_symbols()
}

pub fn forks(module: &Module) -> bool {
    uses(module, FORKS)
}

/// Whether a pattern could yet be matched, by code that is not there now or by the runtime.
pub fn may_match_later(module: &Module) -> bool {
    loads_libraries(module)
        || starts_programs(module)
        || module.is_instrumented() && !module.is_toolchain_library()
}

/// Whether the process may ever need more probes.
pub fn needs_following(module: &Module) -> bool {
    may_match_later(module) || forks(module) || uses(module, CHANGES_OTHERWISE)
}

/// LeakSanitizer stops its process with ptrace and a debugger its child, which fails if we hold it.
pub fn needs_ptrace(module: &Module) -> bool {
    uses(module, SANITIZES_LEAKS) || is_debugger(module)
}

/// It goes by the name, since many programs have a crash handler that can call `ptrace`.
pub fn is_debugger(module: &Module) -> bool {
    let is_known = |word| ["gdb", "gdbserver", "lldb"].contains(&word);
    module.file_name().split('-').any(is_known) && starts_programs(module)
        || module
            .dependencies()
            .needed
            .iter()
            .any(|it| it.starts_with("liblldb"))
}

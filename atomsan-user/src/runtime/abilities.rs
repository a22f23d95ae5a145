//! What a module's own code may do later, judging by the functions that it calls.

use crate::symbols::Module;
use crate::toolchain::is_runtime_function;

pub(super) fn loads_libraries(module: &Module) -> bool {
    calls_any(module, "dlopen dlmopen")
}

pub(super) fn starts_programs(module: &Module) -> bool {
    const SYMBOLS: &str = "system popen posix_spawn posix_spawnp execl execle execlp execv execve \
        execvp execvpe execveat fexecve";
    calls_any(module, SYMBOLS)
}

pub(super) fn forks(module: &Module) -> bool {
    calls_any(module, "fork daemon forkpty")
}

fn calls_any(module: &Module, symbols: &str) -> bool {
    let symbols: Vec<_> = symbols.split(' ').collect();
    let by_user = |call: &u64| {
        module
            .function_at(call - 1)
            .is_none_or(|caller| !is_runtime_function(caller))
    };
    !module.is_toolchain_library() && module.calls_to(&symbols).iter().any(by_user)
}

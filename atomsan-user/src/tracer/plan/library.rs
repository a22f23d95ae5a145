//! The functions of the C library and the unwinder that the tracer understands.
//!
//! C11's `mtx_*` and `cnd_*` and the C++ standard library call these, so they need no probes.

use std::ops::Range;

use atomsan_common::probe::Operand;

use super::{LockKind, Purpose, Step};
use crate::symbols::{Global, Module};
use crate::tracer::x86::{self, BeforeProbe};

/// Offsets in glibc's types, which its ABI fixes.
const MUTEX_OWNER: u16 = 8;
const RWLOCK_WRITER: u16 = 24;
const JMP_BUF_SP: u16 = 48;

/// One function to probe.
pub struct Known {
    pub entry: u64,
    pub step: Step,
    pub operand: Operand,
    pub before: BeforeProbe,
    /// Whether what the operand loads was saved by `setjmp`.
    pub mangled: bool,
}

/// Symbols, what they mean, the argument that matters, and an offset from it to load.
type Row = (&'static str, Step, u8, Option<u16>);

#[rustfmt::skip]
const C_LIBRARY: &[Row] = {
    use {LockKind::*, Purpose::*, Step::*};
    &[
        ("pthread_mutex_lock", Lock(Mutex), 0, Some(MUTEX_OWNER)),
        ("pthread_spin_lock", Lock(Spin), 0, None),
        ("pthread_rwlock_wrlock", Lock(Writer), 0, None),
        ("pthread_rwlock_rdlock", Lock(Reader), 0, None),
        ("pthread_mutex_unlock pthread_spin_unlock", Unlock, 0, None),
        ("pthread_rwlock_unlock", ReadWriteUnlock, 0, Some(RWLOCK_WRITER)),
        ("pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock", Enter(TryLock(Mutex)), 0, None),
        ("pthread_spin_trylock", Enter(TryLock(Spin)), 0, None),
        ("pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock", Enter(TryLock(Writer)), 0, None),
        ("pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock", Enter(TryLock(Reader)), 0, None),
        ("pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait", ConditionWait, 1, None),
        ("sem_wait sem_trywait sem_timedwait sem_clockwait", Enter(SemaphoreWait), 0, None),
        ("sem_post", Post, 0, None),
        ("pthread_barrier_wait", Enter(BarrierWait), 0, None),
        ("pthread_mutex_init pthread_rwlock_init pthread_barrier_init sem_init", Forget, 0, None),
        ("pthread_mutex_destroy pthread_rwlock_destroy pthread_barrier_destroy", Forget, 0, None),
        ("pthread_spin_destroy sem_destroy", Forget, 0, None),
        ("pthread_create", Create, 0, None),
        ("pthread_join pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np thrd_join", Enter(Join), 0, None),
        ("pthread_exit", Untrack, 0, None),
    ]
};

/// These are in libc even where the threads are in libpthread.
const CONTROL_FLOW: &[Row] = &[
    (
        "longjmp _longjmp siglongjmp __longjmp_chk",
        Step::Land,
        0,
        Some(JMP_BUF_SP),
    ),
    ("swapcontext setcontext", Step::Untrack, 0, None),
    ("fork", Step::Fork, 0, None),
];

/// Functions of the C library that run the program's code, however deep that goes.
const CALLING_BACK: &str = "pthread_once call_once qsort qsort_r bsearch lfind lsearch tsearch \
    tfind tdelete twalk twalk_r tdestroy ftw ftw64 nftw nftw64 scandir scandir64 dl_iterate_phdr";

pub fn calls_back(symbol: &str) -> bool {
    CALLING_BACK.split(' ').any(|known| known == symbol)
}

/// The known functions that `module` defines.
pub fn functions(module: &Module) -> Vec<Known> {
    let mut known = Vec::new();
    let mut add = |rows: &[Row]| known.extend(rows.iter().flat_map(|row| find(module, row)));
    let name = module.file_name();
    let is_named_so = name.starts_with("libc") || name.starts_with("ld-musl");
    let is_c_library = module.is_toolchain_library() && is_named_so || is_static(module);
    // Before glibc 2.34, libc has only stubs that call libpthread's functions.
    if name.starts_with("libpthread") || is_c_library && defines(module, "pthread_create") {
        add(C_LIBRARY);
    }
    if is_c_library {
        add(CONTROL_FLOW);
    }
    known.extend(unwinder(module));
    known.sort_by_key(|function| function.entry);
    known.dedup_by_key(|function| function.entry);
    known
}

/// libgcc's unwinder tells where an exception lands. With any other, a throw makes the open
/// frames untracked.
fn unwinder(module: &Module) -> Vec<Known> {
    let frame = entry(module, "_Unwind_GetCFA").and_then(|at| x86::getter_field(module, at));
    let exceptions: Row = match frame {
        Some(field) => ("_Unwind_SetIP", Step::Land, 0, field.load),
        None => ("_Unwind_RaiseException", Step::Untrack, 0, None),
    };
    // Cancellation also leaves frames by a `longjmp` that glibc keeps private.
    let cancellation: Row = ("_Unwind_ForcedUnwind", Step::Untrack, 0, None);
    let rows = [exceptions, cancellation];
    let known = rows.iter().flat_map(|row| find(module, row));
    known
        .map(|known| Known {
            mangled: false,
            ..known
        })
        .collect()
}

fn find(module: &Module, (symbols, step, argument, load): &Row) -> Vec<Known> {
    let entries = symbols
        .split(' ')
        .filter_map(|symbol| entry(module, symbol));
    let known = |entry| Known {
        entry,
        step: step.clone(),
        operand: Operand {
            load: *load,
            ..x86::argument(*argument)
        },
        // A blocking lock's place in the order is not its probe's.
        before: if matches!(step, Step::Lock(_)) {
            BeforeProbe::Anything
        } else {
            BeforeProbe::Reads
        },
        mangled: *step == Step::Land,
    };
    entries.map(known).collect()
}

/// Older versions of a function call the default one.
pub fn entry(module: &Module, symbol: &str) -> Option<u64> {
    let versions = module.lookup(symbol).into_iter();
    let default = versions
        .filter(|version| !version.ifunc)
        .max_by_key(|version| version.default);
    default.map(|version| version.vaddr)
}

fn defines(module: &Module, symbol: &str) -> bool {
    entry(module, symbol).is_some()
}

pub fn is_static(module: &Module) -> bool {
    module.dependencies().needed.is_empty() && !module.file_name().contains(".so")
}

/// The vaddrs of the C and C++ libraries' own variables.
pub fn private_data(module: &Module) -> Vec<Range<u64>> {
    if module.is_toolchain_library() {
        return Vec::from([module.extent()]);
    }
    let linked_in = if is_static(module) {
        module.globals()
    } else {
        &[]
    };
    let private = linked_in.iter().filter(|global| is_private(global));
    private.map(|global| global.range.clone()).collect()
}

fn is_private(global: &Global) -> bool {
    let symbol = global.name.symbol();
    symbol.starts_with('_') && !symbol.starts_with("_Z")
        || ["object_mutex", "tree_lock"].contains(&symbol)
        || ["emergency_pool", "locale_mutex"]
            .iter()
            .any(|name| symbol.contains(name))
}

/// What a call to a library function does, for those who read code without running it.
pub fn meaning(symbol: &str) -> Option<&'static Step> {
    let mut rows = C_LIBRARY.iter();
    let row = rows.find(|(symbols, ..)| symbols.split(' ').any(|known| known == symbol));
    row.map(|(_, step, ..)| step)
}

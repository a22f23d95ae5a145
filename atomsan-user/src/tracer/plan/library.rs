//! The functions of the C library and the unwinder that the tracer understands.

use std::ops::Range;

use atomsan_common::model::{CALLS, Call, LockKind, Meaning};
use atomsan_common::probe::Operand;

use super::{Purpose, Step};
use crate::imports::is_static;
use crate::library::{STACK_SWITCHES, synchronises};
use crate::symbols::{Function, Global, Module};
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

/// How to probe one of the model's calls, if it needs a probe.
fn row(call: &Call) -> Option<Row> {
    let (symbol, meaning) = (call.symbol, call.meaning);
    Some(match meaning {
        _ if call.is_wrapper => return None,
        Meaning::Once => return None,
        Meaning::Lock(LockKind::Mutex) => (symbol, Step::Call(meaning), 0, Some(MUTEX_OWNER)),
        // The lock's writer tells the two kinds of unlock apart.
        Meaning::ReadWriteUnlock => (symbol, Step::Call(meaning), 0, Some(RWLOCK_WRITER)),
        Meaning::ConditionWait => (symbol, Step::Call(meaning), 1, None),
        Meaning::TryLock(_) | Meaning::SemaphoreWait | Meaning::BarrierWait | Meaning::Join => {
            (symbol, Step::Enter(Purpose::Call(meaning)), 0, None)
        }
        Meaning::Lock(_)
        | Meaning::Unlock(_)
        | Meaning::SemaphorePost
        | Meaning::Renew
        | Meaning::Spawn(_) => (symbol, Step::Call(meaning), 0, None),
    })
}

/// These are in libc even where the threads are in libpthread.
const CONTROL_FLOW: &[Row] = &[
    (
        "longjmp _longjmp siglongjmp __longjmp_chk",
        Step::Land,
        0,
        Some(JMP_BUF_SP),
    ),
    ("swapcontext setcontext", Step::SwitchStack, 0, None),
    ("fork", Step::Fork, 0, None),
    // Every thread ends through these, of which a static executable may have only the second. Older
    // kernels report an exit after they have handed on the thread's robust mutexes, which is too
    // late to show that it had taken them.
    (
        "__call_tls_dtors __nptl_deallocate_tsd",
        Step::Untrack,
        0,
        None,
    ),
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
        add(&Vec::from_iter(CALLS.iter().filter_map(row)));
        add(&[("pthread_exit", Step::Untrack, 0, None)]);
    }
    if is_c_library {
        add(CONTROL_FLOW);
    }
    add(&[(STACK_SWITCHES, Step::SwitchStack, 0, None)]);
    known.extend(unwinder(module));
    known.extend(futex_locks(module));
    // Of two names for one function the earlier row wins: `pthread_spin_init` is also the unlock.
    known.sort_by_key(|function| function.entry);
    known.dedup_by_key(|function| function.entry);
    known
}

/// The locks and waits of a shared library that makes futex calls itself, by their names.
fn futex_locks(module: &Module) -> Vec<Known> {
    if module.is_toolchain_library()
        || !module.file_name().contains(".so")
        || !module.imports("syscall")
    {
        return Vec::new();
    }
    let exported = module
        .functions()
        .iter()
        .filter(|it| it.exported && it.names.iter().any(synchronises));
    let known = |function: &Function| Known {
        entry: function.entry(),
        step: Step::Synchronise,
        operand: x86::argument(0),
        before: BeforeProbe::Reads,
        mangled: false,
    };
    exported.map(known).collect()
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
        before: if matches!(step, Step::Call(Meaning::Lock(_))) {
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

//! Finds, in a module's machine code, the accesses that the compiler gave no hook.
//!
//! The runtime never sees these, so a run that has them cannot be called serializable. A hook
//! performs an atomic operation itself, so a locked instruction that is left in instrumented code
//! has none. No compiler has a hook for a masked or gathered access, and LLVM has none for a size
//! other than 1, 2, 4, 8 or 16 bytes.
//!
//! Only the user's own code counts, with the atomics and intrinsics that it calls. Accesses to the
//! stack and to constants do not.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, MemorySize, Mnemonic, OpAccess, OpKind,
    Register,
};

use crate::config::{Resolution, Role};
use crate::names::Frame;
use crate::symbols::{Function, Module, decode, is_library_frame, is_library_function};
use crate::toolchain::is_runtime_function;

const FUNCTIONS_NAMED: usize = 3;
/// How many calls can lie between the user's code and the instruction, without inlining.
const MAX_WRAPPER_DEPTH: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Atomic,
    /// Masked, gathered or scattered.
    Masked,
    /// Bypasses the cache, which LLVM treats as a plain access. True if it is over 16 bytes.
    Streaming(bool),
    /// Over 16 bytes. gcc gives these the hook for a range.
    Wide,
    /// gcc has a hook for these too.
    LongDouble,
}

impl Kind {
    fn of(instruction: &Instruction) -> Option<Self> {
        use Mnemonic::*;
        let operand = (0..instruction.op_count())
            .find(|&operand| instruction.op_kind(operand) == OpKind::Memory)?;
        let (mnemonic, size) = (instruction.mnemonic(), instruction.memory_size());
        // Other masked instructions come from a plain load, which had its hook, and a blend.
        let masked = instruction.op_mask() != Register::None
            && size.size() >= 16
            && (operand == 0 || is_vector_load(mnemonic));
        Some(match mnemonic {
            _ if instruction.has_lock_prefix() => Self::Atomic,
            Xchg => Self::Atomic,
            _ if masked || instruction.is_vsib() => Self::Masked,
            Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq => Self::Masked,
            _ if is_streaming(mnemonic) => Self::Streaming(size.size() > 16),
            _ if matches!(size.size(), 32 | 64) => Self::Wide,
            Fstp if size == MemorySize::Float80 => Self::LongDouble,
            _ => return None,
        })
    }

    fn is_unhooked(self, by_llvm: bool) -> bool {
        match self {
            Self::Atomic | Self::Masked => true,
            Self::Streaming(wide) => wide || !by_llvm,
            Self::Wide | Self::LongDouble => by_llvm,
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Atomic => {
                "an atomic update (floating-point, a minimum or maximum, or in assembly)"
            }
            Self::Masked | Self::Streaming(_) => "a masked, gathered or streaming vector access",
            Self::Wide => "a vector access of over 16 bytes",
            Self::LongDouble => "a store of a long double",
        }
    }
}

fn is_vector_load(mnemonic: Mnemonic) -> bool {
    use Mnemonic::*;
    let moves = [
        Vmovaps, Vmovapd, Vmovups, Vmovupd, Vmovdqa32, Vmovdqa64, Vmovdqu8, Vmovdqu16, Vmovdqu32,
        Vmovdqu64, Vexpandps, Vexpandpd, Vpexpandb, Vpexpandw, Vpexpandd, Vpexpandq,
    ];
    moves.contains(&mnemonic)
}

fn is_streaming(mnemonic: Mnemonic) -> bool {
    use Mnemonic::*;
    matches!(mnemonic, Movnti | Movntdq | Movntps | Movntpd | Movntdqa)
        || matches!(mnemonic, Vmovntdq | Vmovntps | Vmovntpd | Vmovntdqa)
}

/// Why a run of `module` is incomplete: one sentence for each of the first few functions at fault.
/// `code` has the functions that were compiled with instrumentation.
/// `atomics_only` is for a run whose plain accesses go unchecked anyway.
pub(super) fn find(
    module: &Module,
    code: Vec<Range<u64>>,
    resolution: &Resolution,
    atomics_only: bool,
) -> Vec<String> {
    let comment = module.section(".comment").map_or(&[][..], |(_, text)| text);
    let by_clang = memchr::memmem::find(comment, b"clang version").is_some();
    // The runtime is written in Rust, so every executable's comment names rustc.
    let has_rust = module.mentions("rust_begin_unwind") && module.mentions("rust_panic");

    let mut sites = BTreeMap::<Kind, Vec<u64>>::new();
    // LLVM leaves the original of an atomic load after its hook, and one of 16 bytes is locked.
    let hooked_loads = LazyCell::new(|| module.calls_to(&["__tsan_atomic128_load"]));
    let follows_hook = |call| hooked_loads.binary_search(&call).is_ok();
    for (kind, vaddr) in code
        .into_iter()
        .flat_map(|range| scan(module, range, follows_hook))
    {
        let in_rust = || {
            let file = module.frames(vaddr).swap_remove(0).file;
            file.is_some_and(|file| file.ends_with(".rs"))
        };
        let matters = kind == Kind::Atomic || !atomics_only;
        if matters && kind.is_unhooked(by_clang || has_rust && in_rust()) {
            sites.entry(kind).or_default().push(vaddr);
        }
    }
    let exempt = exempt_functions(resolution);
    let mut found = BTreeMap::new();
    for (kind, sites) in sites {
        for (function, place) in own_places(module, sites, &exempt) {
            found.entry(function).or_insert((place, kind));
        }
    }
    let mut reasons: Vec<_> = (found.iter().take(FUNCTIONS_NAMED))
        .map(|(function, (place, kind))| {
            format!(
                "`{function}` ({place}) has {} that the compiler gave no hook, so it was not \
                 checked; if it cannot matter, list the function under [ignore] in a config",
                kind.describe()
            )
        })
        .collect();
    if let more @ 1.. = found.len().saturating_sub(FUNCTIONS_NAMED) {
        let file = module.file_name();
        reasons.push(format!(
            "{file} has accesses with no hook in {more} more of its functions"
        ));
    }
    reasons
}

/// The user has said what these functions mean, so their own accesses do not matter.
fn exempt_functions(resolution: &Resolution) -> HashSet<&str> {
    let whole = resolution
        .special
        .iter()
        .map(|it| (&it.name, Some(it.role)));
    let inlined = resolution.inlined.iter().map(|it| (&it.name, it.role));
    let roles = whole.chain(inlined).filter(|(_, role)| {
        use Role::*;
        matches!(role, Some(Ignored | Acquire { .. } | Release { .. }))
    });
    roles.map(|(name, _)| name.as_str()).collect()
}

/// Compilers add no entry hook to a function that makes no call and has no access with a hook. Such a
/// function was compiled with instrumentation if the nearest other function on either side was.
/// `instrumented` is sorted.
pub(super) fn leaves_without_hooks(
    module: &Module,
    instrumented: &[Range<u64>],
) -> Vec<Range<u64>> {
    let is_instrumented = |function: &Function| {
        let found = instrumented.binary_search_by_key(&function.entry(), |range| range.start);
        found.is_ok() || function.name().starts_with("tsan.module_ctor")
    };
    let is_leaf = |function: &Function| {
        let mut code = decode(module, function.body.clone());
        !code.any(|it| it.mnemonic() == Mnemonic::Call)
    };
    let (mut found, mut run, mut after_instrumented) = (Vec::new(), Vec::new(), false);
    for function in module.functions() {
        let instrumented = is_instrumented(function);
        if !instrumented && is_leaf(function) {
            run.extend((!is_runtime_function(function)).then(|| function.body.clone()));
            continue;
        }
        if instrumented || after_instrumented {
            found.append(&mut run);
        }
        run.clear();
        after_instrumented = instrumented;
    }
    found
}

/// The instructions in `code` that may have no hook and may touch shared memory.
/// `follows_hook` says whether a call, given by its end, is to the hook for a 16-byte atomic load.
fn scan(module: &Module, code: Range<u64>, follows_hook: impl Fn(u64) -> bool) -> Vec<(Kind, u64)> {
    let mut found = Vec::new();
    // Following registers is slower than decoding, and few functions need it.
    if !decode(module, code.clone()).any(|it| Kind::of(&it).is_some()) {
        return found;
    }
    let (mut private, mut last_call) = (PrivatePointers::new(module), 0);
    for instruction in decode(module, code) {
        match instruction.mnemonic() {
            Mnemonic::Call => last_call = instruction.next_ip(),
            Mnemonic::Cmpxchg16b if follows_hook(std::mem::take(&mut last_call)) => {}
            _ if private.is_operand_of(&instruction) => {}
            _ => found.extend(Kind::of(&instruction).map(|kind| (kind, instruction.ip()))),
        }
        private.step(&instruction);
    }
    found
}

/// The registers that point to the function's stack frame or to constants. This follows the
/// instructions in the order of their addresses, which is close enough to the flow of control.
struct PrivatePointers {
    registers: HashSet<Register>,
    constants: Range<u64>,
    info: InstructionInfoFactory,
}

impl PrivatePointers {
    fn new(module: &Module) -> Self {
        let (start, bytes) = module.section(".rodata").unwrap_or_default();
        Self {
            registers: HashSet::new(),
            constants: start..start.saturating_add(bytes.len() as u64),
            info: InstructionInfoFactory::new(),
        }
    }

    fn contains(&self, register: Register) -> bool {
        register == Register::RSP || self.registers.contains(&register)
    }

    /// Whether the memory operand of `instruction` is private.
    fn is_operand_of(&self, instruction: &Instruction) -> bool {
        self.contains(instruction.memory_base())
            || self.contains(instruction.memory_index())
            || instruction.segment_prefix() == Register::FS
            || instruction.memory_base().is_ip()
                && self
                    .constants
                    .contains(&instruction.ip_rel_memory_address())
    }

    fn step(&mut self, instruction: &Instruction) {
        let (to, from) = (instruction.op0_register(), instruction.op1_register());
        let stays_private = match instruction.mnemonic() {
            // What an epilogue restores does not reach the code that follows its `ret`.
            Mnemonic::Pop | Mnemonic::Leave => return,
            Mnemonic::Lea => self.is_operand_of(instruction),
            Mnemonic::Mov => self.contains(from),
            Mnemonic::Add => self.contains(to) || self.contains(from),
            Mnemonic::Sub | Mnemonic::And | Mnemonic::Or | Mnemonic::Inc | Mnemonic::Dec => {
                self.contains(to)
            }
            _ => false,
        };
        for used in self.info.info(instruction).used_registers() {
            if !matches!(used.access(), OpAccess::Read | OpAccess::CondRead) {
                self.registers.remove(&used.register().full_register());
            }
        }
        if matches!(
            instruction.flow_control(),
            FlowControl::Call | FlowControl::IndirectCall
        ) {
            self.registers.remove(&Register::RAX);
        }
        if stays_private && to.is_gpr64() {
            self.registers.insert(to);
        }
    }
}

/// The user's function and line behind each of `sites`, through any atomic or intrinsic.
fn own_places(
    module: &Module,
    mut sites: Vec<u64>,
    exempt: &HashSet<&str>,
) -> Vec<(String, String)> {
    let mut places = Vec::new();
    for _ in 0..=MAX_WRAPPER_DEPTH {
        let mut wrappers = BTreeSet::new();
        for &vaddr in &sites {
            let frames = module.frames(vaddr);
            let mut names = frames.iter().filter_map(|frame| frame.function.as_deref());
            match frames.iter().find(|frame| !is_thin_wrapper(frame)) {
                _ if names.any(|name| exempt.contains(name)) => {}
                Some(frame)
                    if is_library_frame(frame.function.as_deref(), frame.file.as_deref(), None) => {
                }
                Some(frame) => {
                    let place = match (&frame.file, frame.line) {
                        (Some(file), Some(line)) => format!("{file}:{line}"),
                        _ => module.offset_name(vaddr),
                    };
                    places.push((frame.function.clone().unwrap_or(place.clone()), place));
                }
                None => wrappers.extend(module.function_at(vaddr).map(|it| it.names[0].symbol())),
            }
        }
        if wrappers.is_empty() {
            break;
        }
        let calls = module.calls_to(&Vec::from_iter(wrappers));
        sites = calls.into_iter().map(|end| end - 1).collect();
    }
    places
}

/// Whether the frame is an atomic operation or an intrinsic, which counts as its caller.
fn is_thin_wrapper(frame: &Frame) -> bool {
    const ACCESSES: [&str; 5] = ["load", "store", "stream", "gather", "scatter"];
    let name = frame.function.as_deref().unwrap_or_default();
    let is_intrinsic = name.starts_with("_mm") || name.starts_with("core::core_arch::");
    let is_atomic = is_library_function(name) && name.contains("atomic");
    is_atomic || is_intrinsic && ACCESSES.iter().any(|access| name.contains(access))
}

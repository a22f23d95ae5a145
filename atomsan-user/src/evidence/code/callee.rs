//! What the function that a call instruction goes to means for the values around it.

use hashbrown::HashMap;
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind};

use crate::names::Frame;
use crate::symbols::{Module, Name, decode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee {
    /// The compiler's hook before a plain load. The program's own instruction follows it.
    ReadHook,
    WriteHook,
    /// Clang's one hook for a load and a store, which comes before the store but after the load.
    UpdateHook,
    /// Another hook, which does nothing to the program's data.
    OtherHook,
    /// An atomic addition, with the sign of its step.
    AtomicAdd(i8),
    CompareAndSwap,
    /// An exchange, or an atomic operation on bits.
    AtomicUpdate,
    OtherAtomic,
    Copy,
    Free,
    /// It ends the program or throws.
    Fatal,
    /// It takes the value out of an `Option`, and panics if there is none.
    Unwrap,
    /// A library's function, whose result is taken to depend on its arguments.
    Library,
    Other,
}

impl Callee {
    pub fn is_hook(self) -> bool {
        matches!(
            self,
            Self::ReadHook | Self::WriteHook | Self::UpdateHook | Self::OtherHook
        )
    }

    pub fn is_atomic(self) -> bool {
        self.is_atomic_update() || self == Self::OtherAtomic
    }

    pub fn is_atomic_update(self) -> bool {
        matches!(
            self,
            Self::AtomicAdd(_) | Self::CompareAndSwap | Self::AtomicUpdate
        )
    }

    pub fn of(function: &Frame) -> Self {
        const FATAL: &str = "abort exit _exit _Exit quick_exit err errx verr verrx terminate \
            __cxa_throw __cxa_rethrow __cxa_allocate_exception _Unwind_Resume handle_alloc_error";
        let name = function.function.as_deref().unwrap_or_default();
        let last = last_part(name);
        let is_library = super::is_library(function);
        let is_fatal = FATAL.split(' ').any(|it| it == last)
            || name.contains("panicking::") && !last.contains("count") && last != "panicking"
            || last.starts_with("__throw_")
            || (is_library || last.starts_with("__"))
                && (last.ends_with("_fail") || last.ends_with("_failed"));
        match name.strip_prefix("__tsan_") {
            Some("memcpy" | "memmove") => Self::Copy,
            Some(hook) if hook.contains("fetch_add") => Self::AtomicAdd(1),
            Some(hook) if hook.contains("fetch_sub") => Self::AtomicAdd(-1),
            Some(hook) if hook.contains("compare_exchange") => Self::CompareAndSwap,
            Some(hook) if hook.contains("exchange") || hook.contains("fetch") => Self::AtomicUpdate,
            Some(hook) if hook.starts_with("atomic") => Self::OtherAtomic,
            Some(hook) if hook.contains("read_write") => Self::UpdateHook,
            Some(hook) if hook.contains("read") => Self::ReadHook,
            Some(hook) if hook.contains("write") => Self::WriteHook,
            Some(_) => Self::OtherHook,
            None if is_fatal => Self::Fatal,
            None if ["memcpy", "memmove"].contains(&name) => Self::Copy,
            None if name == "free" || name.starts_with("operator delete") => Self::Free,
            // These panic instead of deciding anything.
            None if ["unwrap", "expect"].contains(&last) => match name.contains("option::Option") {
                true => Self::Unwrap,
                false => Self::Other,
            },
            None if is_library => Self::Library,
            None => Self::Other,
        }
    }
}

/// A function's own name, without its path and its type arguments.
pub fn last_part(name: &str) -> &str {
    let mut depth = 0;
    let mut is_outside = |it: char| {
        depth += i32::from(it == '>') - i32::from(it == '<');
        depth == 0 && it != '<' && it != ':'
    };
    let end = name
        .rfind(&mut is_outside)
        .map_or(name.len(), |at| name.ceil_char_boundary(at + 1));
    name[..end].rsplit("::").next().unwrap_or(name)
}

/// The function that a call goes to.
#[derive(Clone)]
pub struct Function {
    pub frame: Frame,
    /// Where it starts, if it is in the caller's module.
    pub vaddr: Option<u64>,
}

/// What each slot of a module's global offset table leads to.
pub struct Slots {
    targets: HashMap<u64, Target>,
    /// By address. Most calls go to a few functions, and debug information is slow to search.
    functions: HashMap<u64, Option<Function>>,
}

enum Target {
    Imported(String),
    Local(u64),
}

impl Slots {
    pub fn new(module: &Module) -> Self {
        const R_X86_64_RELATIVE: u64 = 8;
        let (_, relocations) = module.section(".rela.dyn").unwrap_or_default();
        let (words, _) = relocations.as_chunks();
        let local = words.as_chunks().0.iter().filter_map(|entry: &[_; 3]| {
            let [slot, kind, target] = entry.map(u64::from_le_bytes);
            (kind == R_X86_64_RELATIVE).then_some((slot, Target::Local(target)))
        });
        let imported = module.import_slots().into_iter();
        let imported = imported.map(|(slot, name)| (slot, Target::Imported(name.into())));
        Self {
            targets: local.chain(imported).collect(),
            functions: HashMap::new(),
        }
    }

    /// The function that `call` goes to. `earlier` are the instructions before it.
    pub fn callee(
        &mut self,
        module: &Module,
        call: &Instruction,
        earlier: &[Instruction],
    ) -> Option<Function> {
        let loads_target = |it: &&Instruction| {
            it.op0_kind() == OpKind::Register
                && it.op0_register().full_register() == call.op0_register()
                && matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Lea)
        };
        let source = match call.op0_kind() {
            OpKind::NearBranch64 => return self.at(module, call.near_branch64()),
            OpKind::Register => earlier.iter().rfind(loads_target)?,
            _ => call,
        };
        let address = source
            .is_ip_rel_memory_operand()
            .then(|| source.ip_rel_memory_address())?;
        match source.mnemonic() {
            Mnemonic::Lea => self.at(module, address),
            _ => self.through(module, address),
        }
    }

    /// The function that starts at `vaddr`, or that the stub there jumps to.
    fn at(&mut self, module: &Module, vaddr: u64) -> Option<Function> {
        self.defined(module, vaddr).or_else(|| {
            let mut stub = decode(module, vaddr..vaddr.saturating_add(16));
            let jump = stub.find(|it| it.flow_control() != FlowControl::Next)?;
            let slot = jump
                .is_ip_rel_memory_operand()
                .then(|| jump.ip_rel_memory_address())?;
            self.through(module, slot)
        })
    }

    fn through(&mut self, module: &Module, slot: u64) -> Option<Function> {
        match self.targets.get(&slot) {
            Some(Target::Imported(symbol)) => Some(Function {
                frame: Frame {
                    function: Some(Name::from_symbol(symbol).display().into()),
                    ..Frame::default()
                },
                vaddr: None,
            }),
            Some(&Target::Local(vaddr)) => self.defined(module, vaddr),
            None => self.defined(
                module,
                u64::from_le_bytes(*module.bytes_from(slot)?.first_chunk()?),
            ),
        }
    }

    fn defined(&mut self, module: &Module, vaddr: u64) -> Option<Function> {
        self.functions
            .entry(vaddr)
            .or_insert_with(|| {
                Some(Function {
                    frame: function_at(module, vaddr)?,
                    vaddr: Some(vaddr),
                })
            })
            .clone()
    }
}

fn function_at(module: &Module, vaddr: u64) -> Option<Frame> {
    let name = module.function_at(vaddr)?.name();
    // The file tells a library's function from the user's, which is of no interest for a hook.
    let frames = (!name.starts_with("__tsan_")).then(|| module.frames(vaddr));
    let frame = frames
        .and_then(|mut frames| frames.pop())
        .unwrap_or_default();
    Some(Frame {
        function: Some(name.into()),
        ..frame
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_tell_what_a_call_does() {
        for (name, callee) in [
            ("__tsan_unaligned_read4", Callee::ReadHook),
            ("__tsan_atomic64_fetch_sub", Callee::AtomicAdd(-1)),
            ("__assert_fail", Callee::Fatal),
            (
                "core::panicking::panic_const::panic_const_add_overflow",
                Callee::Fatal,
            ),
            ("core::option::unwrap_failed", Callee::Fatal),
            ("std::__throw_out_of_range_fmt", Callee::Fatal),
            ("std::thread::panicking", Callee::Library),
            ("login_failed", Callee::Other),
        ] {
            let function = Frame {
                function: Some(name.into()),
                ..Frame::default()
            };
            assert_eq!(Callee::of(&function), callee, "{name}");
        }
    }
}

//! Building without hooks on plain accesses, and recognising what was built that way.
//!
//! A run that could not see plain accesses must say so, however its objects were linked. So each
//! object carries the command line that compiled it, which stripping, LTO and the collection of
//! unused sections all keep. An executable that is linked with the flag also exports a symbol.

use std::ffi::OsString;

use memchr::memmem;

use crate::symbols::Module;

const FLAG: &str = "--sync-only";
/// clang's. It covers `memcpy` and its family too.
pub(super) const NO_PLAIN_HOOKS: &str = "-fno-sanitize-thread-memory-access";
pub(super) const RECORD_COMMAND: &str = "-frecord-command-line";
pub(super) const DO_NOT_RECORD: &str = "-fno-record-command-line -fno-record-gcc-switches";
const COMMANDS_SECTION: &str = ".GCC.command.line";
pub(super) const SYMBOL: &str = "__atomsan_sync_only";

/// Whether a compiler's arguments have our flag, and the rest of them.
pub(super) fn take_flag(given: &[OsString]) -> (bool, Vec<OsString>) {
    let rest: Vec<_> = given.iter().filter(|word| *word != FLAG).cloned().collect();
    (rest.len() < given.len(), rest)
}

pub(super) fn link_flag() -> String {
    format!("-Wl,--defsym={SYMBOL}=1")
}

pub(super) fn rustc_flags() -> [String; 3] {
    [
        "-Cllvm-args=-tsan-instrument-memory-accesses=0".into(),
        "-Cllvm-args=-tsan-instrument-memintrinsics=0".into(),
        format!("-Clink-arg={}", link_flag()),
    ]
}

/// How much of a module was built with `--sync-only`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SyncOnly {
    #[default]
    No,
    /// Some of its objects, perhaps all. The hooks of the others are still answered.
    Objects,
    /// It was linked with the flag, which stands for `--sync-only` on every run.
    Program,
}

impl SyncOnly {
    pub fn of(module: &Module) -> Self {
        let commands = module.section(COMMANDS_SECTION).unwrap_or_default().1;
        if module.mentions(SYMBOL) {
            Self::Program
        } else if memmem::find(commands, NO_PLAIN_HOOKS.as_bytes()).is_some() {
            Self::Objects
        } else {
            Self::No
        }
    }
}

//! A config applied to one module. All addresses here are vaddrs of that module.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::{AccessKind, Pattern};
use crate::symbols::{Function, InlinedCopy, Mark, MarkKind, Module, TaskPart};

const INLINED_FUNCTIONS_SHOWN: usize = 8;
const INLINED_PLACES_SHOWN: usize = 3;

/// An entry point whose every call is a transaction.
#[derive(Clone, Debug)]
pub struct Atomic {
    /// The transaction's name: of the function's aliases, the one that matched.
    pub name: String,
    pub function: Function,
    /// `None` for `ATOMSAN_ATOMIC`.
    pub pattern: Option<Pattern>,
}

/// A part of a future or a coroutine.
#[derive(Clone, Debug)]
pub struct Task {
    pub function: Function,
    pub part: TaskPart,
    /// Set if the whole task is a transaction.
    pub atomic: Option<Atomic>,
}

/// What a call stands for. Indices are into the config's lists, arguments count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    RegionBegin {
        region: usize,
    },
    RegionEnd {
        region: usize,
    },
    Acquire {
        argument: u8,
        is_shared: bool,
    },
    Wait,
    Release {
        argument: u8,
    },
    Access {
        kind: AccessKind,
        argument: u8,
    },
    /// Nothing counts until it returns.
    Ignored,
}

/// An entry point that `[[region]]`, `[[lock]]`, `[[access]]` or `[ignore]` names.
#[derive(Clone, Debug)]
pub struct Special {
    pub name: String,
    pub function: Function,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub struct Variable {
    /// With its path, if it is a part: `account.balance`.
    pub name: String,
    pub range: Range<u64>,
}

/// The inlined copies of a function that the config names. No entry point shows them running.
#[derive(Clone, Debug)]
pub struct Inlined {
    pub name: String,
    /// `None` for an atomic function.
    pub role: Option<Role>,
    pub pattern: Pattern,
    /// Says where the copies are and what to do, for a mode that cannot check them.
    pub warning: String,
}

#[derive(Clone, Debug, Default)]
pub struct Resolution {
    /// By address, each entry point once.
    pub atomic: Vec<Atomic>,
    /// Empty unless one is atomic.
    pub tasks: Vec<Task>,
    /// A function with several roles is here once for each.
    pub special: Vec<Special>,
    /// The begin and end marks of `atomsan.h`.
    pub marks: Vec<Mark>,
    pub ignored_objects: Vec<Variable>,
    pub watches: Vec<Variable>,
    pub inlined: Vec<Inlined>,
    /// Warnings other than those about inlining.
    pub warnings: Vec<String>,
    pub(super) matched: HashSet<Pattern>,
    /// Why a pattern that came close did not match.
    pub(super) near_misses: HashMap<Pattern, String>,
}

impl Resolution {
    /// The warnings about inlined functions, cut short where a glob matched very many.
    pub fn inlining_warnings(&self) -> Vec<String> {
        let (shown, rest) = self
            .inlined
            .split_at(self.inlined.len().min(INLINED_FUNCTIONS_SHOWN));
        let names: Vec<_> = rest.iter().map(|inlined| inlined.name.as_str()).collect();
        let others =
            (!rest.is_empty()).then(|| format!("these were inlined too: {}", names.join(", ")));
        shown
            .iter()
            .map(|inlined| inlined.warning.clone())
            .chain(others)
            .collect()
    }

    /// Whether a transaction can begin in this module.
    pub fn has_atomic_blocks(&self) -> bool {
        !self.atomic.is_empty()
            || !self.tasks.is_empty()
            || self.marks.iter().any(|mark| mark.kind == MarkKind::Begin)
            || self
                .special
                .iter()
                .any(|special| matches!(special.role, Role::RegionBegin { .. }))
    }
}

pub(super) fn inlining_warning(
    module: &Module,
    name: &str,
    role: Option<Role>,
    copies: &[InlinedCopy],
) -> String {
    let shown = copies.iter().take(INLINED_PLACES_SHOWN);
    let mut places: Vec<_> = shown.map(|copy| call_site(module, name, copy)).collect();
    places.dedup();
    let mut places = places.join(", ");
    if copies.len() > INLINED_PLACES_SHOWN {
        places += &format!(" and {} more", copies.len() - INLINED_PLACES_SHOWN);
    }
    let effect = match role {
        None => "checked",
        Some(Role::Ignored) => "ignored",
        Some(_) => "seen",
    };
    format!(
        "`{name}` was inlined into {places}, where it is not {effect}; declare it \
         __attribute__((noinline)) (in Rust, #[inline(never)]) or build with -fno-inline"
    )
}

fn call_site(module: &Module, name: &str, copy: &InlinedCopy) -> String {
    let vaddr = copy.ranges[0].start;
    let frames = module.frames(vaddr);
    let inlined = frames
        .iter()
        .position(|frame| frame.function.as_deref() == Some(name));
    let caller = inlined
        .and_then(|index| frames.get(index + 1))
        .or(frames.last());
    match caller.map(|frame| (&frame.function, &frame.file, frame.line)) {
        Some((Some(function), Some(file), Some(line))) => format!("`{function}` ({file}:{line})"),
        Some((Some(function), ..)) => format!("`{function}`"),
        _ => module.offset_name(vaddr),
    }
}

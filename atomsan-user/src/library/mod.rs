//! What the functions of libraries are for. The runtime and the tracer both ask here, and give the
//! answers to the model's rules.

mod conventions;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use atomsan_common::model::{Code, Convention, Meaning, code_flag, is_allocator, meaning_of};

use self::conventions::{Purpose, function_words, is_coroutine_protocol, purpose};
use crate::config::Config;
use crate::names::Frame;
use crate::symbols::{Module, Name, is_library_frame};

/// Boost.Context's symbols, on which Boost.Fiber, Boost.Coroutine2 and folly's fibers are built.
pub const STACK_SWITCHES: &str = "jump_fcontext ontop_fcontext";

/// What the config says that a function is for.
fn configured(config: &Config, name: &str) -> Option<Purpose> {
    let lock = config.locks.iter().find_map(|lock| match () {
        _ if lock.release.matches_text(name) => Some(Convention::GiveBack),
        _ if !lock.acquire.matches_text(name) => None,
        _ if lock.is_shared => Some(Convention::SharedLock),
        _ => Some(Convention::Lock),
    });
    let waits = || config.wait_functions.iter().any(|it| it.matches_text(name));
    lock.map(Purpose::Operation)
        .or_else(|| waits().then_some(Purpose::Wait))
}

/// Whether a prebuilt function of this name takes or releases a lock, or waits. Its calls are then
/// events, since what it does inside cannot be seen.
pub fn synchronises(name: &Name) -> bool {
    let symbol = name.symbol().to_ascii_lowercase();
    let may_fit = ["lock", "wait", "park", "contended", "semaphore"]
        .iter()
        .any(|it| symbol.contains(it));
    may_fit
        && !is_hook(name.symbol())
        && match purpose(name.display()) {
            Some(Purpose::Operation(Convention::GiveBack)) => {
                let words = function_words(name.display());
                words.contains("_unlock_") || words == "_release_"
            }
            Some(Purpose::Operation(convention)) => convention.acquires(),
            other => other == Some(Purpose::Wait),
        }
}

/// Whether a function is only the part of a lock that blocks, so that its callers have the rest inlined.
pub fn is_slow_path(name: &Name) -> bool {
    let acquires = matches!(purpose(name.display()), Some(Purpose::Operation(it)) if it.acquires());
    acquires && function_words(name.display()).ends_with("_internal_")
}

/// The code that a call returns to at `vaddr`. `is_prebuilt` tells of the function around a vaddr
/// whether it is a library's whatever its source files are.
pub fn classify(
    config: &Config,
    module: &Module,
    vaddr: u64,
    is_prebuilt: impl Fn(u64) -> bool,
) -> Code {
    let inside = vaddr.wrapping_sub(1);
    let (frames, all_prebuilt) = (module.frames(inside), is_prebuilt(inside));
    let is_library = |frame: &Frame| {
        all_prebuilt || is_library_frame(frame.function.as_deref(), frame.file.as_deref(), None)
    };
    // A prebuilt callee may have no frame on the stack, so the call itself has to show it.
    let callee = module.callee(vaddr).filter(|(name, is_imported)| {
        let is_own = || {
            module
                .lookup(name.symbol())
                .iter()
                .all(|it| !is_prebuilt(it.vaddr))
        };
        !is_hook(name.symbol()) && (*is_imported || !is_own())
    });
    let callee = callee.map(|(name, _)| Frame {
        function: Some(name.display().into()),
        ..Frame::default()
    });
    let all: Vec<_> = callee
        .iter()
        .map(|it| (it, true))
        .chain(frames.iter().map(|it| (it, is_library(it))))
        .collect();

    // Each inlined copy of a function is one call of it, even if a macro puts several on one line.
    let copies: Vec<u64> = callee
        .iter()
        .map(|_| vaddr)
        .chain(module.inlined_copies(inside))
        .collect();
    let place =
        |index: usize| BuildHasherDefault::<DefaultHasher>::default().hash_one(copies.get(index));

    let mut code = Code::default();

    for (index, (frame, is_library)) in all.iter().enumerate() {
        let name = frame.function.as_deref().unwrap_or_default();
        let purpose = configured(config, name).or_else(|| is_library.then(|| purpose(name))?);
        if purpose == Some(Purpose::Once)
            || is_coroutine_protocol(name)
            || *is_library && is_allocator(name)
        {
            code.flags |= code_flag::HIDES_CALLEES;
        }
        if code.has(code_flag::USER) {
            continue;
        } else if !is_library && purpose.is_none() {
            code.flags |= code_flag::USER;
            code.call = place(index.saturating_sub(1)) as u32;
            continue;
        }
        add_frame(&mut code, name, purpose);
        if let Some(Purpose::Operation(_)) = purpose {
            let is_inlined = index + 1 < all.len();
            code.operation = if is_inlined {
                (place(index) % 255) as u8 + 1
            } else {
                0
            };
        }
    }
    if all_prebuilt {
        code.flags |= code_flag::PREBUILT;
    }
    code
}

/// The runtime's own entry points, and the C library's functions that the model knows by themselves.
fn is_hook(symbol: &str) -> bool {
    ["__tsan_", "__atomsan_", "Annotate"]
        .iter()
        .any(|it| symbol.starts_with(it))
        || !symbol.starts_with("_Z")
            && (meaning_of(symbol).is_some_and(|it| it != Meaning::Once) || is_allocator(symbol))
}

/// Adds a library's frame that is outside those so far.
fn add_frame(code: &mut Code, name: &str, purpose: Option<Purpose>) {
    use code_flag::*;
    code.flags |= LIBRARY
        | if purpose == Some(Purpose::Thin) {
            0
        } else {
            OPAQUE
        };
    let words = function_words(name);
    code.flags |= if words.starts_with("_poll_") {
        POLLS
    } else {
        0
    };
    match purpose {
        Some(Purpose::Wait) => code.flags |= WAITS,
        Some(Purpose::Copy) => code.flags |= COPIES,
        Some(Purpose::Operation(convention)) => {
            code.convention = convention;
            code.flags = inside_operation(code.flags);
            code.flags |= if convention == Convention::SharedLock {
                SHARED
            } else {
                0
            };
            code.flags |= if words.contains("_try") { TRIES } else { 0 };
        }
        _ => {}
    }
}

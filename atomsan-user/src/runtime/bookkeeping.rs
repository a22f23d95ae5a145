//! The atomics that the C++ library keeps for itself.
//!
//! Every copy of a `shared_ptr` writes one count, and whoever waits for a `future` writes its
//! state. By the letter those conflict, and nearly every C++ function would be reported.

use std::ops::Range;

use crate::symbols::{Module, Name, plain_spellings};

const CLASSES: [&str; 2] = ["_Sp_counted_base", "__atomic_futex_unsigned"];

const UPDATES: [&str; 6] = [
    "__tsan_atomic32_fetch_add",
    "__tsan_atomic32_fetch_sub",
    "__tsan_atomic32_fetch_or",
    "__tsan_atomic32_exchange",
    "__tsan_atomic32_compare_exchange_weak",
    "__tsan_atomic32_compare_exchange_val",
];

fn is_method(name: &Name) -> bool {
    let in_class = |class: &&str| {
        name.display().contains(class)
            && plain_spellings(name.display())[0].starts_with(&format!("std::{class}::"))
    };
    CLASSES.iter().any(in_class)
}

/// The vaddr after each call by which those classes update an atomic, inlined or not.
pub(super) fn updates(module: &Module) -> Vec<u64> {
    if !CLASSES.iter().any(|class| module.mentions(class)) {
        return Vec::new();
    }
    let calls = module.calls_to(&UPDATES);
    let whole = module.functions().iter();
    let whole = whole.filter(|function| is_method(&function.names[0]));
    let inlined = module.inlined_functions(is_method);
    let copies = inlined.iter().flat_map(|function| &function.copies);
    let calls_in = |code: &Range<u64>| {
        let up_to = |vaddr| calls.partition_point(|&call| call <= vaddr);
        &calls[up_to(code.start)..up_to(code.end)]
    };
    let code = whole
        .flat_map(|function| function.pieces())
        .chain(copies.flat_map(|copy| &copy.ranges));
    code.flat_map(calls_in).copied().collect()
}

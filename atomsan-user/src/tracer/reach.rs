//! Which functions can reach a lock or a wait, by the calls in their code.

use std::collections::HashMap;

use atomsan_common::model::{Meaning, meaning_of};

use super::x86::{self, BranchTarget, Imports};
use crate::symbols::{Function, Module};

/// What a function may do, itself or through direct calls within its module.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub locks: bool,
    /// See [`Meaning::is_wait`].
    pub waits: bool,
}

impl Reach {
    fn of_symbol(symbol: &str) -> Self {
        let meaning = meaning_of(symbol);
        Self {
            locks: meaning.is_some_and(Meaning::is_lock_operation),
            waits: meaning.is_some_and(Meaning::is_wait),
        }
    }

    /// Returns whether anything was new.
    fn add(&mut self, other: Self) -> bool {
        let before = *self;
        self.locks |= other.locks;
        self.waits |= other.waits;
        *self != before
    }
}

/// Every function of `module` with its reach. Calls through pointers are not followed.
pub fn reach(module: &Module) -> Vec<(&Function, Reach)> {
    let (functions, imports) = (module.functions(), Imports::of(module));
    let index_of: HashMap<_, _> = functions
        .iter()
        .map(Function::entry)
        .zip(0_usize..)
        .collect();
    let mut reach = vec![Reach::default(); functions.len()];
    let mut callers = vec![Vec::new(); functions.len()];
    for (caller, function) in functions.iter().enumerate() {
        let references = function
            .pieces()
            .flat_map(|it| x86::references(module, &imports, it));
        for reference in references {
            let callee = match reference.target {
                BranchTarget::Import(symbol) => Reach::of_symbol(&symbol),
                BranchTarget::Local(vaddr) => {
                    let Some(&callee) = index_of.get(&vaddr) else {
                        continue;
                    };
                    callers[callee].push(caller);
                    own_meaning(&functions[callee])
                }
                BranchTarget::Stub => continue,
            };
            reach[caller].add(callee);
        }
    }
    let mut changed: Vec<_> = (0..functions.len()).collect();
    while let Some(callee) = changed.pop() {
        let inherited = reach[callee];
        changed.extend(
            callers[callee]
                .iter()
                .filter(|&&caller| reach[caller].add(inherited)),
        );
    }
    functions.iter().zip(reach).collect()
}

/// A static or instrumented executable has the library's functions in it.
fn own_meaning(function: &Function) -> Reach {
    let mut reach = Reach::default();
    for name in &function.names {
        reach.add(Reach::of_symbol(name.symbol()));
    }
    reach
}

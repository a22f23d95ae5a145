//! For `atomsan infer`: of all that a glob matches, only what could be atomic is checked.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::reach::reach;
use crate::config::{Pattern, Resolution};
use crate::symbols::Module;

/// Functions that reach a lock and are still not checked.
#[derive(Clone, Debug, Default)]
pub struct LeftOut {
    /// They wait for other threads by design.
    pub waiting: BTreeSet<String>,
    /// `main`, and those that were seen to start a thread.
    pub entry_points: BTreeSet<String>,
}

/// Clones share what was left out.
#[derive(Clone, Default)]
pub struct Refinement(Arc<Mutex<LeftOut>>);

impl Refinement {
    pub fn left_out(&self) -> MutexGuard<'_, LeftOut> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the functions that were named exactly, and those that reach a lock and never wait.
    pub(super) fn narrow(&self, module: &Module, resolution: &Resolution) -> Resolution {
        let mut narrowed = resolution.clone();
        narrowed
            .inlined
            .retain(|inlined| !inlined.pattern.is_glob());
        let reach: HashMap<_, _> = match resolution.atomic.is_empty() {
            false => reach(module)
                .into_iter()
                .map(|(function, reach)| (function.entry(), reach))
                .collect(),
            true => HashMap::new(),
        };
        let mut left_out = self.left_out();
        narrowed.atomic.retain(|atomic| {
            let reach = reach
                .get(&atomic.function.entry())
                .copied()
                .unwrap_or_default();
            let named = !atomic.pattern.as_ref().is_some_and(Pattern::is_glob);
            if named || !(reach.locks || reach.waits) {
                return named;
            }
            let list = match atomic.name.as_str() {
                "main" => &mut left_out.entry_points,
                _ if reach.waits => &mut left_out.waiting,
                _ => return true,
            };
            list.insert(atomic.name.clone());
            false
        });
        narrowed
    }
}

//! An atomic `async fn` or coroutine means its whole task, and not the call that only makes the task.

use std::collections::{HashMap, HashSet};

use super::{Atomic, Resolution, Task};
use crate::symbols::{Function, Module, TaskPart};

/// The function that a closure or a future is written in.
fn parent(function: &Function) -> Option<&str> {
    let (parent, last) = function.name().rsplit_once("::")?;
    last.contains("{closure").then_some(parent)
}

/// Moves the functions that stand for tasks from `atomic` to `tasks`.
pub(super) fn find(module: &Module, found: &mut Resolution) {
    if found.atomic.is_empty() {
        return;
    }
    let by_entry: HashMap<u64, &Atomic> = found
        .atomic
        .iter()
        .map(|it| (it.function.entry(), it))
        .collect();
    let by_name: HashMap<&str, &Atomic> = found
        .atomic
        .iter()
        .map(|it| (it.function.name(), it))
        .collect();
    let mut parts = Vec::new();
    for (function, part, ramp) in module.coroutines() {
        parts.push((
            function,
            part,
            ramp.and_then(|ramp| by_entry.get(&ramp.entry()).copied()),
        ));
    }
    let may_be_atomic = |function: &Function| {
        parent(function).is_some_and(|parent| {
            by_name.contains_key(parent) || by_entry.contains_key(&function.entry())
        })
    };
    let futures = module
        .functions()
        .iter()
        .any(may_be_atomic)
        .then(|| module.futures());
    for (function, part) in futures.unwrap_or_default() {
        let maker = parent(function).and_then(|parent| by_name.get(parent).copied());
        let atomic = match part {
            TaskPart::Poll => maker,
            TaskPart::PollBlock => maker
                .filter(|maker| module.returns_future(&maker.function))
                .or(by_entry.get(&function.entry()).copied()),
            _ => None,
        };
        parts.push((function, part, atomic));
    }
    let makers: HashSet<String> = parts
        .iter()
        .filter_map(|(.., atomic)| Some(atomic.as_ref()?.name.clone()))
        .collect();
    let entries: HashSet<u64> = parts
        .iter()
        .map(|(function, ..)| function.entry())
        .collect();
    let task = |(function, part, atomic): (&Function, TaskPart, Option<&Atomic>)| Task {
        function: function.clone(),
        part,
        atomic: atomic.cloned(),
    };
    let tasks = parts
        .into_iter()
        .filter(|_| !makers.is_empty())
        .map(task)
        .collect();
    found.tasks = tasks;
    found
        .atomic
        .retain(|it| !makers.contains(&it.name) && !entries.contains(&it.function.entry()));
}

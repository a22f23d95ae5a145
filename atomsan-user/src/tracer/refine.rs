//! For `atomsan infer`: of all that a glob matches, only what could be atomic is checked.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::reach::reach;
use crate::config::{Pattern, Resolution};
use crate::symbols::Module;

const INSTALLED: &str = "/bin /sbin /lib /lib64 /usr/bin /usr/sbin /usr/lib /usr/lib64 /usr/libexec \
    /usr/local/bin /usr/local/sbin /usr/local/lib /snap /nix/store";
const INTERPRETERS: &str =
    "sh bash dash zsh env python pypy perl ruby node deno bun java jvm jli php lua luajit tclsh";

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
pub struct Refinement {
    left_out: Arc<Mutex<LeftOut>>,
    /// Whether the user asked for an installed program, whose modules `*` then does mean.
    judges_installed: bool,
}

impl Refinement {
    pub fn left_out(&self) -> MutexGuard<'_, LeftOut> {
        self.left_out.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For a run in which atomsan itself starts `program`.
    pub fn launching(self, program: &Path) -> Self {
        let program = program.canonicalize().unwrap_or_else(|_| program.into());
        let is_script = Module::open(&program).is_err();
        let judges_installed = is_installed(&program) && !is_script && !is_of_interpreter(&program);
        Self {
            judges_installed,
            ..self
        }
    }

    /// Keeps the functions that were named exactly, and those that reach a lock and never wait.
    pub(super) fn narrow(&self, module: &Module, resolution: &Resolution) -> Resolution {
        let mut narrowed = resolution.clone();
        narrowed
            .inlined
            .retain(|inlined| !inlined.pattern.is_glob());
        // An installed program that a load script starts, or an installed library, is not the user's code.
        if !self.judges_installed
            && (is_installed(module.path()) || is_of_interpreter(module.path()))
        {
            narrowed.atomic.retain(|it| {
                it.pattern
                    .as_ref()
                    .is_none_or(|pattern| pattern.text() != "*")
            });
        }
        let reach: HashMap<_, _> = match narrowed.atomic.is_empty() {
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

fn is_installed(path: &Path) -> bool {
    INSTALLED
        .split(' ')
        .any(|directory| path.starts_with(directory))
}

/// Interpreters are often installed in a home directory, and with their symbols. This knows
/// `python3.12`, `libpython3.12.so.1.0` and what is below `lib/python3.12`.
fn is_of_interpreter(path: &Path) -> bool {
    let is_named = |part: &Path| {
        let name = part.file_name().unwrap_or_default().to_string_lossy();
        let name = name.strip_prefix("lib").unwrap_or(&name);
        let name = name.split_once(".so").map_or(name, |(stem, _)| stem);
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        INTERPRETERS.split(' ').any(|known| known == stem)
    };
    let is_in_lib = |part: &&Path| part.parent().is_some_and(|parent| parent.ends_with("lib"));
    is_named(path) || path.ancestors().filter(is_in_lib).any(is_named)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interpreter_is_known_wherever_it_is_installed() {
        for path in [
            "/h/bin/python3.12",
            "/h/lib/libpython3.12.so.1.0",
            "/h/lib/python3.12/lib-dynload/_ssl.so",
        ] {
            assert!(is_of_interpreter(path.as_ref()), "{path}");
        }
        for path in [
            "/h/python/server",
            "/h/bin/node_server",
            "/h/lib/libshop.so",
        ] {
            assert!(!is_of_interpreter(path.as_ref()), "{path}");
        }
    }
}

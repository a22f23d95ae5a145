//! The test that a thread of a Rust test binary belongs to.

use std::collections::BTreeSet;

use crate::names::Frame;
use crate::symbols::{Module, is_library_function};

/// The kernel keeps this many bytes of a thread's name.
const NAME_BYTES: usize = 15;

pub fn is_harness(module: &Module) -> bool {
    !module.is_toolchain_library() && module.mentions("4test16test_main_static")
}

/// nextest starts a process for each test, with `--exact` and the test's name.
pub fn only_test(arguments: &[String]) -> Option<String> {
    arguments.iter().find(|it| *it == "--exact")?;
    let mut names = arguments.iter().skip(1).filter(|it| !it.starts_with('-'));
    names.next().filter(|_| names.next().is_none()).cloned()
}

/// libtest names a thread after its test, and the threads that the test starts inherit the name.
/// `frames` are of the thread's stack and its creation.
pub fn test_of_thread(module: &Module, name: Option<&str>, frames: &[Frame]) -> Option<String> {
    let functions: Vec<_> = frames
        .iter()
        .flat_map(|it| it.function.as_deref())
        .collect();
    // `#[test]` wraps the function in a closure that is named as if it were inside it.
    let wrapped = functions.array_windows().find_map(|[function, caller]| {
        let closure = caller.strip_prefix(function)?;
        closure.starts_with("::{").then(|| test_name(function))?
    });
    let name = name.unwrap_or_default();
    let is_named = |test: &&str| match name.len() {
        NAME_BYTES.. => test.starts_with(name),
        _ => *test == name,
    };
    let on_stack = || {
        functions
            .iter()
            .filter_map(|it| test_name(it))
            .find(is_named)
    };
    let in_module = || {
        let tests = module
            .functions()
            .iter()
            .filter_map(|it| test_name(it.name()));
        let mut tests: BTreeSet<_> = tests.filter(is_named).collect();
        tests.pop_first().filter(|_| tests.is_empty())
    };
    wrapped
        .or_else(on_stack)
        .or_else(in_module)
        .map(String::from)
}

/// `tests::adds` for `shop::tests::adds` and for the closures in it.
fn test_name(function: &str) -> Option<&str> {
    let (_, path) = function.split("::{").next()?.split_once("::")?;
    (!is_library_function(function) && !function.contains('<')).then_some(path)
}

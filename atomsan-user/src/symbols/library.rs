//! Which code is a library's, and which is the user's own.
//!
//! A library is a standard library, a system header or a Cargo dependency. One command has one config,
//! and its exceptions hold for everything from planning to reports, so they are kept here.

use std::collections::HashMap;
use std::sync::{PoisonError, RwLock};

use wildmatch::WildMatch;

use super::{Function, Module, is_library_function, plain_spellings};

/// Each holds libraries, one in each entry that is this many levels below it.
const DIRECTORIES: [(&str, usize); 9] = [
    ("/include/c++/", 0),
    ("/lib/gcc/", 0),
    ("/lib/clang/", 0),
    ("/usr/include/x86_64-linux-gnu/", 1),
    ("/usr/include/", 1),
    ("/usr/local/include/", 1),
    ("/registry/src/", 2),
    ("/git/checkouts/", 1),
    ("/rustc/", 0),
];

/// Globs over the paths of source files, each with whether it is a library's. The last match decides.
static EXCEPTIONS: RwLock<Vec<(WildMatch, bool)>> = RwLock::new(Vec::new());

/// Says that the files with `path` in their names are a library's, or that they are not.
pub fn set_library_path(path: &str, is_library: bool) {
    let exception = (WildMatch::new(&format!("*{path}*")), is_library);
    let mut exceptions = EXCEPTIONS.write().unwrap_or_else(PoisonError::into_inner);
    if !exceptions.contains(&exception) {
        exceptions.push(exception);
    }
}

fn exception(file: &str) -> Option<bool> {
    let exceptions = EXCEPTIONS.read().unwrap_or_else(PoisonError::into_inner);
    exceptions
        .iter()
        .rfind(|(glob, _)| glob.matches(file))
        .map(|(_, is_library)| *is_library)
}

/// The part of `file` that all the files of its library start with, if it is in a usual place for one.
fn library_root(file: &str) -> Option<&str> {
    let (end, depth) = DIRECTORIES
        .iter()
        .find_map(|(directory, depth)| Some((file.find(directory)? + directory.len(), *depth)))?;
    let entry: usize = file[end..]
        .split_inclusive('/')
        .take(depth)
        .map(str::len)
        .sum();
    Some(&file[..end + entry])
}

/// `address` is a module and an offset, which a frame has if its line is unknown.
pub fn is_library_frame(function: Option<&str>, file: Option<&str>, address: Option<&str>) -> bool {
    const MODULES: [&str; 5] = [
        "libc.so",
        "libc-2.",
        "libstdc++.so",
        "libc++.so",
        "libpthread",
    ];
    let in_toolchain = |address: &str| MODULES.iter().any(|module| address.starts_with(module));
    file.and_then(exception).unwrap_or_else(|| {
        file.and_then(library_root).is_some()
            || function.is_some_and(is_library_function)
            || address.is_some_and(in_toolchain)
    })
}

/// The outermost namespaces of a function's type and trait, if it has any.
fn namespaces(function: &Function) -> Option<Vec<String>> {
    let outermost = |path: &String| Some(path.split_once("::")?.0.to_owned());
    plain_spellings(function.name())
        .iter()
        .map(outermost)
        .collect()
}

/// Tells the functions of one module's libraries from the user's, without reading the lines of each.
pub struct Ownership<'a> {
    module: &'a Module,
    /// By the outermost namespaces of a function's type and trait, which one author wrote.
    known: HashMap<Vec<String>, bool>,
}

impl<'a> Ownership<'a> {
    pub fn new(module: &'a Module) -> Self {
        Self {
            module,
            known: HashMap::new(),
        }
    }

    fn file(&self, function: &Function) -> Option<String> {
        self.module.frames(function.entry()).pop()?.file
    }

    pub fn is_library(&mut self, function: &Function) -> bool {
        if is_library_function(function.name()) {
            return true;
        }
        let Some(key) = namespaces(function) else {
            return false;
        };
        if !self.known.contains_key(&key) {
            let is_library = is_library_frame(None, self.file(function).as_deref(), None);
            self.known.insert(key.clone(), is_library);
        }
        self.known[&key]
    }

    /// The user has named `function` as atomic, so its library is the code under test.
    pub fn claim(&mut self, function: &Function) {
        let may_be_one = match namespaces(function) {
            // A library's blanket `impl` for one of the user's types goes by the user's names too.
            Some(all) => all.iter().all(|it| *it == all[0]) && self.is_library(function),
            None => true,
        };
        if may_be_one
            && !is_library_function(function.name())
            && let Some(file) = self.file(function)
            && is_library_frame(None, Some(&file), None)
        {
            set_library_path(library_root(&file).unwrap_or(&file), false);
            self.known.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_library_is_one_entry_of_a_usual_directory() {
        for (file, root) in [
            (
                "/usr/include/oneapi/tbb/spin_mutex.h",
                Some("/usr/include/oneapi/"),
            ),
            ("/usr/include/zlib.h", Some("/usr/include/zlib.h")),
            (
                "/h/.cargo/registry/src/index-1/moka-0.9.5/src/lib.rs",
                Some("/h/.cargo/registry/src/index-1/moka-0.9.5/"),
            ),
            ("/h/shop/include/cart.h", None),
        ] {
            assert_eq!(library_root(file), root);
        }
    }
}

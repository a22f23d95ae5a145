//! Running programs that were linked to ThreadSanitizer itself.

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use anyhow::{Result, ensure};

use crate::report::Reporter;
use crate::symbols::{AddressSpace, Module};
use crate::toolchain::{has_runtime, shared_runtime};

/// The first is that of gcc 12 and later, and the runtime's own.
const SONAMES: [&str; 2] = ["libtsan.so.2", "libtsan.so.0"];

/// Puts the runtime into `directory` under each name that gcc's has had.
pub(super) fn unpack(directory: &Path) -> io::Result<()> {
    let library = directory.join(SONAMES[0]);
    fs::write(&library, shared_runtime())?;
    fs::set_permissions(library, Permissions::from_mode(0o644))?;
    symlink(SONAMES[0], directory.join(SONAMES[1]))
}

/// The variables that make a program and its descendants load the runtime in `directory`.
///
/// A search path touches only programs that ask for libtsan. Preloading reaches every child, so
/// it is kept for a program whose own search path would win.
pub(super) fn environment(directory: &Path, program: Option<&Module>) -> Vec<(OsString, OsString)> {
    let mut variables = vec![prepended("LD_LIBRARY_PATH", directory)];
    if program.is_some_and(finds_its_own) {
        variables.push(prepended("LD_PRELOAD", &directory.join(SONAMES[0])));
    }
    variables
}

fn prepended(variable: &str, first: &Path) -> (OsString, OsString) {
    let mut value = OsString::from(first);
    if let Some(rest) = std::env::var_os(variable).filter(|rest| !rest.is_empty()) {
        value.extend([":".into(), rest]);
    }
    (variable.into(), value)
}

fn needed(program: &Module) -> Option<String> {
    program
        .dependencies()
        .needed
        .into_iter()
        .find(|name| name.starts_with("libtsan.so"))
}

fn finds_its_own(program: &Module) -> bool {
    let (Some(soname), Some(rpath)) = (needed(program), program.dependencies().rpath) else {
        return false;
    };
    let origin = program
        .path()
        .parent()
        .unwrap_or(Path::new("/"))
        .to_string_lossy();
    let rpath = rpath
        .replace("${ORIGIN}", &origin)
        .replace("$ORIGIN", &origin);
    std::env::split_paths(&rpath).any(|directory| directory.join(&soname).exists())
}

/// Refuses an instrumented program whose runtime cannot be replaced by ours.
pub(super) fn check_replaceable(program: &Module) -> Result<()> {
    ensure!(
        has_runtime(program) || needed(program).is_some(),
        "{} is linked to ThreadSanitizer's own runtime in a way that atomsan cannot replace\n\
         link it with `atomsan cc` or `atomsan c++` in place of the compiler; its object files can stay as they are",
        program.path().display()
    );
    Ok(())
}

/// A runtime that only a library asked for comes after the C library, and so intercepts nothing.
pub(super) fn check_link_order(space: &AddressSpace, executable: &Path, reporter: &Reporter) {
    let program = space
        .mapped()
        .iter()
        .find(|loaded| loaded.module.path() == executable);
    if program.is_some_and(|program| {
        !program.module.is_instrumented() && needed(&program.module).is_none()
    }) {
        reporter.incomplete(format!(
            "only a library of {} is instrumented, so its threads and locks may not be seen; link it with `atomsan cc`",
            executable.display()
        ));
    }
}

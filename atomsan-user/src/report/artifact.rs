//! Which file a SARIF result points at, and by what path. A code host matches paths as text, and
//! GitHub rejects a whole log if one of its results names no file.

use std::path::{Component, Path, PathBuf};

use super::finding::{Finding, StackFrame};
use super::sentence;

/// Stands for the file where a trace gives no location at all.
const UNKNOWN: &str = "unknown";

/// The frame at which a finding is shown. It always has a file and a line: without debug
/// information, those are the module's name and 1.
pub fn main_frame(finding: &Finding) -> StackFrame {
    let closing = finding.closing();
    let best = closing.transaction_frame().or(closing.headline());
    let others = finding.sites().flat_map(|site| &site.stack);
    let others = closing.stack.iter().chain(others);
    let mut frames = best.into_iter().chain(others.filter(|it| !it.is_library()));
    let found = frames.find(|frame| frame.file.is_some()).or(best);
    let mut frame = found.cloned().unwrap_or_default();
    let module = (frame.address.as_deref()).and_then(|address| address.rsplit_once("+0x"));
    let module = module.map_or(UNKNOWN, |(module, _)| module).to_owned();
    frame.file.get_or_insert(module);
    frame.line = Some(frame.line.unwrap_or(1).max(1));
    frame
}

/// The path with no `.` or `..` in it: relative if it is below the current directory, and otherwise
/// absolute.
pub fn normalised(file: &str) -> String {
    let mut path = PathBuf::new();
    let absolute = std::path::absolute(file).unwrap_or_else(|_| file.into());
    for component in absolute.components() {
        if component != Component::ParentDir {
            path.push(component);
            continue;
        }
        // The parent of a link is that of its target.
        if path.is_symlink() {
            path = path.canonicalize().unwrap_or(path);
        }
        path.pop();
    }
    let shown = |path: &Path| sentence::relative(&path.to_string_lossy()).to_owned();
    // The compiler may have reached the current directory through a link.
    let real = path.canonicalize().map(|real| shown(&real));
    match (shown(&path), real) {
        (given, Ok(real)) if given.starts_with('/') && !real.starts_with('/') => real,
        (given, _) => given,
    }
}

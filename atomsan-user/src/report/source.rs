//! Lines of the user's source files.

use std::collections::HashMap;
use std::path::Path;

use super::files::read_text;

/// Room for an amalgamation such as sqlite3.c.
const MAX_FILE_MEBIBYTES: u64 = 64;
const MAX_LINE_CHARS: usize = 240;

/// Reads each file once. A file that cannot be read has no lines.
#[derive(Default)]
pub struct Sources {
    files: HashMap<String, Vec<String>>,
}

impl Sources {
    /// Line `number`, counted from 1.
    pub fn line(&mut self, path: &str, number: u32) -> Option<&str> {
        if !self.files.contains_key(path) {
            self.files.insert(
                path.to_owned(),
                read_lines(path.as_ref()).unwrap_or_default(),
            );
        }
        let index = number.checked_sub(1)? as usize;
        self.files[path].get(index).map(String::as_str)
    }
}

/// The path comes from a binary or a trace, so it may name a pipe, a device or a file in /proc.
fn read_lines(path: &Path) -> Option<Vec<String>> {
    path.metadata()
        .ok()
        .filter(|file| file.is_file() && file.len() > 0)?;
    Some(
        read_text(path, MAX_FILE_MEBIBYTES)
            .ok()?
            .lines()
            .map(shortened)
            .collect(),
    )
}

fn shortened(line: &str) -> String {
    let line = line.trim_end();
    match line.char_indices().nth(MAX_LINE_CHARS) {
        Some((cut, _)) => format!("{}...", &line[..cut]),
        None => line.to_owned(),
    }
}

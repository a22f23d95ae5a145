//! Lines of the user's source files.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;

/// Room for an amalgamation such as sqlite3.c.
const MAX_FILE_BYTES: u64 = 64 << 20;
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
            self.files
                .insert(path.to_owned(), read_lines(path).unwrap_or_default());
        }
        let index = number.checked_sub(1)? as usize;
        self.files[path].get(index).map(String::as_str)
    }
}

/// The path comes from a binary or a trace, so it may name a pipe or a device.
fn read_lines(path: &str) -> Option<Vec<String>> {
    let metadata = fs::metadata(path).ok()?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return None;
    }
    let mut bytes = Vec::new();
    File::open(path)
        .ok()?
        .take(metadata.len())
        .read_to_end(&mut bytes)
        .ok()?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Some(text.lines().map(shortened).collect())
}

fn shortened(line: &str) -> String {
    let line = line.trim_end();
    match line.char_indices().nth(MAX_LINE_CHARS) {
        Some((cut, _)) => format!("{}...", &line[..cut]),
        None => line.to_owned(),
    }
}

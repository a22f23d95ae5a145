//! Lines of the user's source files. An amalgamation is megabytes long, so none is held whole.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_LINE_CHARS: usize = 240;
const LINES_PER_MARK: usize = 256;

/// A file that cannot be read has no lines.
#[derive(Default)]
pub struct Sources {
    /// For each file, where every [`LINES_PER_MARK`]th line starts.
    marks: HashMap<String, Vec<u64>>,
}

impl Sources {
    /// Line `number`, counted from 1.
    pub fn line(&mut self, path: &str, number: u32) -> Option<String> {
        let marks = self.marks.entry(path.to_owned());
        let marks = marks.or_insert_with(|| mark_lines(path.as_ref()).unwrap_or_default());
        let index = number.checked_sub(1)? as usize;
        let start = *marks.get(index / LINES_PER_MARK)?;
        let bytes = read_line(path.as_ref(), start, index % LINES_PER_MARK).ok()?;
        (!bytes.is_empty()).then(|| shortened(&String::from_utf8_lossy(&bytes)))
    }
}

/// The path comes from a binary or a trace, so it may name a pipe, a device or a file in /proc.
fn mark_lines(path: &Path) -> io::Result<Vec<u64>> {
    let (metadata, mut marks) = (path.metadata()?, Vec::new());
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return Ok(marks);
    }
    let mut reader = BufReader::new(File::open(path)?.take(metadata.len()));
    let mut offset = 0;
    while !reader.fill_buf()?.is_empty() {
        marks.push(offset);
        offset += skip_lines(&mut reader, LINES_PER_MARK)?;
    }
    Ok(marks)
}

fn read_line(path: &Path, start: u64, skipped: usize) -> io::Result<Vec<u8>> {
    let (mut reader, mut line) = (BufReader::new(File::open(path)?), Vec::new());
    reader.seek(SeekFrom::Start(start))?;
    skip_lines(&mut reader, skipped)?;
    let most = (MAX_LINE_CHARS + 2) * char::MAX_LEN_UTF8;
    reader.take(most as u64).read_until(b'\n', &mut line)?;
    Ok(line)
}

/// Returns the number of bytes passed.
fn skip_lines(reader: &mut impl BufRead, lines: usize) -> io::Result<u64> {
    (0..lines)
        .map(|_| Ok(reader.skip_until(b'\n')? as u64))
        .sum()
}

fn shortened(line: &str) -> String {
    let line = line.trim_start_matches('\u{feff}').trim_end();
    match line.char_indices().nth(MAX_LINE_CHARS) {
        Some((cut, _)) => format!("{}...", &line[..cut]),
        None => line.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_each_line_on_either_side_of_a_mark() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text: String = (1..=600).map(|number| format!("{number}\r\n")).collect();
        std::fs::write(&file, format!("\u{feff}{text}\n{}", "é".repeat(9000))).unwrap();
        let mut sources = Sources::default();
        let mut line = |number| sources.line(file.path().to_str().unwrap(), number);
        for number in [1, 256, 257, 513, 600] {
            assert_eq!(line(number), Some(number.to_string()));
        }
        assert_eq!(line(601).unwrap(), "");
        assert_eq!(line(602).unwrap(), "é".repeat(MAX_LINE_CHARS) + "...");
        assert_eq!([line(0), line(603), line(9999)], [None, None, None]);
        assert_eq!(sources.line("/dev/zero", 1), None);
    }
}

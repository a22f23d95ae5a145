//! Counting the probes in a process without asking atomsan.

use std::os::unix::fs::FileExt;

/// How many bytes of a process's code differ from the files that they came from: one for each probe.
pub fn breakpoints(pid: i32) -> usize {
    let read = |path: &str, offset, len| {
        let mut bytes = vec![0; len as usize];
        let file = std::fs::File::open(path).unwrap();
        let read = file.read_at(&mut bytes, offset).unwrap();
        bytes.truncate(read);
        bytes
    };
    let hex = |text| u64::from_str_radix(text, 16).unwrap();
    let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let mut differences = 0;
    for line in maps.lines() {
        if let [range, "r-xp", offset, _, _, path] = Vec::from_iter(line.split_whitespace())[..]
            && path.starts_with('/')
        {
            let (start, end) = range.split_once('-').unwrap();
            let len = hex(end) - hex(start);
            let memory = read(&format!("/proc/{pid}/mem"), hex(start), len);
            let file = read(path, hex(offset), len);
            // Comparing whole pages first is much faster in a debug build.
            let pages = memory.chunks(4096).zip(file.chunks(4096));
            let bytes = pages
                .filter(|(a, b)| a != b)
                .flat_map(|(a, b)| a.iter().zip(b));
            differences += bytes.filter(|(a, b)| a != b).count();
        }
    }
    differences
}

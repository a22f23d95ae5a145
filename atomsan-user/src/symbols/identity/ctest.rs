//! The name of the test that ctest is running. ctest does not tell a test its name, so this looks
//! up the test's command in the `CTestTestfile.cmake` files of the build.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::{name, proc_path, words};
use crate::symbols::elf::open_regular;

const TEST_FILE: &str = "CTestTestfile.cmake";
/// ctest sets this for every test.
const VARIABLE: &str = "CTEST_INTERACTIVE_DEBUG_MODE=";
const MAX_ANCESTORS: usize = 16;
const MAX_FILES: usize = 4096;

/// The process that ctest started, which may be an ancestor of the one that is checked.
#[derive(Debug)]
pub struct Launch {
    arguments: Vec<String>,
    /// In or below the build directory, with luck.
    directories: Vec<PathBuf>,
}

impl Launch {
    pub fn of(pid: u32) -> Option<Self> {
        (words(pid, "environ").iter()).find(|it| it.starts_with(VARIABLE))?;
        let parent = |pid: u32| {
            let stat = procfs::process::Process::new(pid as i32)
                .ok()?
                .stat()
                .ok()?;
            Some(stat.ppid as u32)
        };
        let ancestors = std::iter::successors(Some(pid), |&pid| parent(pid));
        let ancestors: Vec<_> = ancestors.take(MAX_ANCESTORS).collect();
        let &[test, ctest] = ancestors
            .array_windows()
            .find(|it| name(it[1]) == "ctest")?;
        let links = [(test, "cwd"), (pid, "exe"), (ctest, "cwd")].into_iter();
        let links = links.filter_map(|(pid, link)| proc_path(pid, link).read_link().ok());
        Some(Self {
            arguments: words(test, "cmdline"),
            directories: links.collect(),
        })
    }

    /// `None` unless exactly one test has this command.
    pub fn test(&self) -> Option<String> {
        let builds = self.directories.iter().flat_map(|it| it.ancestors());
        let mut files: Vec<_> = builds.map(|it| it.join(TEST_FILE)).collect();
        let (mut seen, mut tests) = (BTreeSet::new(), BTreeSet::new());
        while let Some(file) = files.pop().filter(|_| seen.len() < MAX_FILES) {
            let mut text = String::new();
            if seen.insert(file.clone()) {
                let _ = open_regular(&file).and_then(|mut it| it.read_to_string(&mut text));
            }
            let directory = file.parent()?;
            for (command, arguments) in text.lines().filter_map(parse) {
                match (command, &arguments[..]) {
                    ("subdirs", _) => files.extend(
                        arguments
                            .iter()
                            .map(|it| directory.join(it).join(TEST_FILE)),
                    ),
                    ("include", [included]) => files.push(directory.join(included)),
                    ("add_test", [test, program, rest @ ..]) if self.runs(program, rest) => {
                        tests.insert(test.clone());
                    }
                    _ => {}
                }
            }
        }
        tests.pop_first().filter(|_| tests.is_empty())
    }

    /// ctest looks the program up, and a script's interpreter comes before it.
    fn runs(&self, program: &str, arguments: &[String]) -> bool {
        let start = self.arguments.strip_suffix(arguments);
        start
            .and_then(<[_]>::last)
            .is_some_and(|own| Path::new(own).ends_with(program))
    }
}

/// A CMake command that is on one line, with its arguments.
fn parse(line: &str) -> Option<(&str, Vec<String>)> {
    let (command, rest) = line.trim().strip_suffix(')')?.split_once('(')?;
    let (mut arguments, mut rest) = (Vec::new(), rest.trim_start());
    while !rest.is_empty() {
        let (argument, after) = argument(rest)?;
        arguments.push(argument);
        rest = after.trim_start();
    }
    Some((command, arguments))
}

/// The `"quoted"`, `[=[bracketed]=]` or bare argument that `text` starts with, and what follows it.
fn argument(text: &str) -> Option<(String, &str)> {
    if let Some(quoted) = text.strip_prefix('"') {
        let (mut argument, mut characters) = (String::new(), quoted.chars());
        loop {
            match characters.next()? {
                '"' => return Some((argument, characters.as_str())),
                '\\' => argument.push(characters.next()?),
                other => argument.push(other),
            }
        }
    }
    let (argument, rest) = match text.strip_prefix('[').and_then(|it| it.split_once('[')) {
        Some((signs, inside)) => inside.split_once(&format!("]{signs}]"))?,
        None => text.split_once(' ').unwrap_or((text, "")),
    };
    Some((argument.into(), rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_argument_is_read() {
        let line = r#"add_test([=[a ]] "b"]=] "/x y/\"z\"" --bare=1)"#;
        let arguments = [r#"a ]] "b""#, r#"/x y/"z""#, "--bare=1"].map(String::from);
        assert_eq!(parse(line), Some(("add_test", arguments.into())));
        assert_eq!(parse(r#"add_test(a "unclosed)"#), None);
    }
}

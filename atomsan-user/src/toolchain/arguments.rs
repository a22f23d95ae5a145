//! What a gcc or clang command line asks for.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// Options whose value is the next argument, which is therefore neither a flag nor an input.
const TAKES_VALUE: &str = "-o -x -I -L -D -U -B -T -u -e -z -A -MF -MT -MQ -MJ -include -imacros \
    -isystem -iquote -idirafter -iprefix -iwithprefix -iwithprefixbefore -isysroot -imultilib \
    -include-pch -Xassembler -Xpreprocessor -Xclang -mllvm -target -arch -aux-info -dumpbase \
    -dumpbase-ext -dumpdir -wrapper -specs --param --sysroot --output --language";
const STOPS_BEFORE_LINKING: &str = "-c -S -E -M -MM -fsyntax-only -r --compile --assemble \
    --preprocess --precompile --analyze";
const HEADER_SUFFIXES: [&str; 5] = [".h", ".hh", ".hpp", ".hxx", ".H"];
/// Response files can name each other.
const MAX_RESPONSE_FILES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Goal {
    /// No input: `--version`, `-print-search-dirs` and the like.
    Information,
    /// Object files, assembly, preprocessed text or a precompiled header.
    Compilation,
    SharedLibrary,
    Executable,
}

pub(super) struct Arguments {
    /// With response files expanded.
    words: Vec<OsString>,
}

fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

impl Arguments {
    pub fn new(given: &[OsString]) -> Self {
        let mut pending: Vec<_> = given.iter().rev().cloned().collect();
        let (mut words, mut expanded) = (Vec::new(), 0);
        while let Some(word) = pending.pop() {
            match response_file(&word).filter(|_| expanded < MAX_RESPONSE_FILES) {
                Some(contents) => {
                    pending.extend(split_response(&contents).into_iter().rev());
                    expanded += 1;
                }
                None => words.push(word),
            }
        }
        Self { words }
    }

    /// Each flag or input, with the value that follows it if it takes one.
    fn items(&self) -> impl Iterator<Item = (&str, &str)> {
        // An argument that is not UTF-8 can only be a file.
        let mut words = self
            .words
            .iter()
            .map(|word| word.to_str().unwrap_or("file"));
        std::iter::from_fn(move || {
            let word = words.next()?;
            let takes_value = listed(TAKES_VALUE, word) || word == "-Xlinker";
            Some((word, if takes_value { words.next()? } else { "" }))
        })
    }

    /// The first of the space-separated `flags` that is given.
    pub fn any_of(&self, flags: &str) -> Option<&str> {
        self.items()
            .map(|(word, _)| word)
            .find(|word| listed(flags, word))
    }

    pub fn chooses_debug_level(&self) -> bool {
        // Others, such as -gz, only say how to write what a level asks for.
        const LEVELS: &str = "-g -g0 -g1 -g2 -g3 -ggdb -ggdb0 -ggdb1 -ggdb2 -ggdb3 -gmlt \
            -gline-tables-only -gline-directives-only";
        self.any_of(LEVELS).is_some()
    }

    /// Whether it asks for the checks of UndefinedBehaviorSanitizer that need its library.
    pub fn needs_ubsan(&self) -> bool {
        let names_it = |flag| {
            let mut lists = self.items().filter_map(|(word, _)| word.strip_prefix(flag));
            lists.any(|list| list.split(',').any(|name| name == "undefined"))
        };
        let traps = self
            .items()
            .any(|(word, _)| word.starts_with("-fsanitize") && word.contains("-trap"));
        names_it("-fsanitize=") && !names_it("-fno-sanitize=") && !traps
    }

    pub fn goal(&self) -> Goal {
        let (mut language, mut headers, mut linkable) = ("none", false, false);
        for (word, value) in self.items() {
            if let Some(joined) = word.strip_prefix("-x") {
                language = if joined.is_empty() { value } else { joined };
            } else if word == "-" || !word.starts_with('-') {
                let by_suffix = HEADER_SUFFIXES.iter().any(|suffix| word.ends_with(suffix));
                let header = language.ends_with("-header") || language == "none" && by_suffix;
                (headers, linkable) = (headers || header, linkable || !header);
            } else {
                linkable |=
                    word.starts_with("-l") || word.starts_with("-Wl,") || word == "-Xlinker";
            }
        }
        match () {
            _ if !headers && !linkable => Goal::Information,
            _ if !linkable || self.any_of(STOPS_BEFORE_LINKING).is_some() => Goal::Compilation,
            _ if self.any_of("-shared --shared").is_some() => Goal::SharedLibrary,
            _ => Goal::Executable,
        }
    }

    /// The arguments without `--no-undefined` and `-z defs`, or `None` if they have neither.
    pub fn allowing_undefined_symbols(&self) -> Option<Vec<OsString>> {
        let mut kept = Vec::new();
        let mut rest = &self.words[..];
        while let Some(word) = rest.first() {
            let next: Vec<_> = rest
                .iter()
                .take(4)
                .map(|word| word.to_str().unwrap_or_default())
                .collect();
            let dropped = match next[..] {
                ["-Xlinker", "-z", "-Xlinker", "defs"] => 4,
                ["-z", "defs", ..] | ["-Wl,-z", "-Wl,defs", ..] => 2,
                ["-Xlinker", option, ..] if forbids_undefined(option) => 2,
                _ => 0,
            };
            match next[0].strip_prefix("-Wl,") {
                _ if dropped > 0 => {}
                Some(options) => kept.extend(without_forbidding(options)),
                None => kept.push(word.clone()),
            }
            rest = &rest[dropped.max(1)..];
        }
        (kept != self.words).then_some(kept)
    }
}

fn forbids_undefined(linker_option: &str) -> bool {
    listed(
        "--no-undefined -no-undefined -zdefs --unresolved-symbols=report-all",
        linker_option,
    )
}

fn without_forbidding(linker_options: &str) -> Option<OsString> {
    let mut options = linker_options.split(',').peekable();
    let mut kept = Vec::new();
    while let Some(option) = options.next() {
        if !(forbids_undefined(option) || option == "-z" && options.next_if_eq(&"defs").is_some()) {
            kept.push(option);
        }
    }
    (!kept.is_empty()).then(|| format!("-Wl,{}", kept.join(",")).into())
}

/// A pipe is left alone, since the compiler could not read it after us.
fn response_file(word: &OsStr) -> Option<Vec<u8>> {
    let path = std::path::Path::new(OsStr::from_bytes(word.as_bytes().strip_prefix(b"@")?));
    path.is_file().then(|| std::fs::read(path).ok())?
}

/// gcc's rules, which unlike a shell's have no comments and allow escapes in any quotes.
fn split_response(contents: &[u8]) -> Vec<OsString> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<Vec<u8>>, None);
    let mut bytes = contents.iter().copied();
    while let Some(byte) = bytes.next() {
        if quote.is_none() && byte.is_ascii_whitespace() {
            words.extend(word.take());
            continue;
        }
        let word = word.get_or_insert_default();
        match byte {
            b'\\' => word.extend(bytes.next()),
            _ if quote == Some(byte) => quote = None,
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ => word.push(byte),
        }
    }
    words
        .into_iter()
        .chain(word)
        .map(OsString::from_vec)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arguments(line: &str) -> Arguments {
        Arguments::new(&split_response(line.as_bytes()))
    }

    #[test]
    fn finds_the_goal() {
        for (line, goal) in [
            ("", Goal::Information),
            ("-v", Goal::Information),
            ("-O2 -I include --version", Goal::Information),
            ("-c a.c -o a.o", Goal::Compilation),
            ("-dM -E -", Goal::Compilation),
            ("-r a.o b.o", Goal::Compilation),
            ("all.h -o all.h.gch", Goal::Compilation),
            ("-x c++-header all.cxx", Goal::Compilation),
            ("-shared a.o", Goal::SharedLibrary),
            ("-MD -MT a.o a.c", Goal::Executable),
            ("-xc -", Goal::Executable),
            ("a.o -Xlinker -E", Goal::Executable),
            ("-L. -lmain", Goal::Executable),
        ] {
            assert_eq!(arguments(line).goal(), goal, "{line}");
        }
    }

    #[test]
    fn tells_debug_levels_from_formats() {
        for (flag, is_level) in [
            ("-g0", true),
            ("-gmlt", true),
            ("-gz", false),
            ("-gsplit-dwarf", false),
        ] {
            assert_eq!(arguments(flag).chooses_debug_level(), is_level, "{flag}");
        }
    }

    #[test]
    fn knows_when_ubsans_library_is_needed() {
        assert!(arguments("-fsanitize=thread,undefined").needs_ubsan());
        assert!(!arguments("-fsanitize=undefined -fsanitize-trap=all").needs_ubsan());
        assert!(!arguments("-fsanitize=thread").needs_ubsan());
    }

    #[test]
    fn reads_response_files_even_if_they_name_themselves() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let word = format!("@{}", file.path().display());
        std::fs::write(&file, format!("'a b.o'\nc\\ d.o -shared {word}")).unwrap();
        let arguments = arguments(&word);
        assert_eq!(arguments.words[..3], ["a b.o", "c d.o", "-shared"]);
        assert_eq!(arguments.goal(), Goal::SharedLibrary);
    }

    #[test]
    fn drops_each_spelling_of_no_undefined() {
        let line =
            "-Wl,--no-undefined a.o -z defs -Wl,-z,now,-z,defs -Xlinker -z -Xlinker defs -z relro";
        let kept = arguments(line).allowing_undefined_symbols().unwrap();
        assert_eq!(kept, ["a.o", "-Wl,-z,now", "-z", "relro"]);
        assert_eq!(
            arguments("a.o -Wl,-z,now").allowing_undefined_symbols(),
            None
        );
    }
}

//! `ATOMSAN_OPTIONS`: the command line's options, written as sanitizers write theirs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, FromArgMatches};

use crate::options::Options;

/// These are for a command that starts the program, or for the tracer.
const NOT_HERE: [&str; 3] = ["runs", "buffer-size", "watch"];
const ALLOW_UNMATCHED: &str = "allow-unmatched";

#[derive(Debug)]
pub(super) struct DirectOptions {
    pub common: Options,
    /// For one config that serves many programs.
    pub allow_unmatched: bool,
}

/// Reads `config=a.toml:mode=blame`.
pub(super) fn parse(text: &str) -> Result<DirectOptions> {
    let switch = clap::Arg::new(ALLOW_UNMATCHED)
        .long(ALLOW_UNMATCHED)
        .action(clap::ArgAction::SetTrue);
    let grammar = Options::augment_args(clap::Command::new("options")).arg(switch);
    let mut arguments = Vec::new();
    for setting in split(text)? {
        arguments.extend(argument(&grammar, &setting)?);
    }
    let matches = grammar
        .no_binary_name(true)
        .args_override_self(true)
        .try_get_matches_from(arguments);
    let matches = matches.map_err(|error| {
        let text = error.to_string();
        anyhow!(
            "{}",
            text.split("\n\n")
                .next()
                .unwrap_or_default()
                .trim_start_matches("error: ")
        )
    })?;
    Ok(DirectOptions {
        common: Options::from_arg_matches(&matches)?,
        allow_unmatched: matches.get_flag(ALLOW_UNMATCHED),
    })
}

fn argument(grammar: &clap::Command, setting: &str) -> Result<Option<String>> {
    let (key, value) = setting
        .split_once('=')
        .map_or((setting, None), |(key, value)| (key, Some(value)));
    let long = key.trim_start_matches('-').replace('_', "-");
    let usable = || {
        grammar
            .get_arguments()
            .filter(|arg| arg.get_long().is_some_and(|long| !NOT_HERE.contains(&long)))
    };
    let option = usable()
        .find(|arg| arg.get_long() == Some(&long))
        .with_context(|| {
            let keys: Vec<_> = usable()
                .filter_map(clap::Arg::get_long)
                .map(|long| long.replace('-', "_"))
                .collect();
            format!("unknown key `{key}`; the keys are: {}", keys.join(", "))
        })?;
    Ok(match (option.get_action().takes_values(), value) {
        (true, Some(value)) => Some(format!("--{long}={value}")),
        (true, None) => bail!("`{key}` needs a value, as in {key}=..."),
        (false, None | Some("1" | "true" | "yes")) => Some(format!("--{long}")),
        (false, Some("0" | "false" | "no")) => None,
        (false, Some(value)) => bail!("`{key}` must be 1 or 0, not `{value}`"),
    })
}

/// Settings are separated by a space, a comma or one colon, so `atomic=bank::*` needs no quotes.
fn split(text: &str) -> Result<Vec<String>> {
    let mut settings = vec![String::new()];
    let mut quote = None;
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        let last = settings.len() - 1;
        match character {
            _ if quote == Some(character) => quote = None,
            _ if quote.is_some() => settings[last].push(character),
            '"' | '\'' => quote = Some(character),
            ':' if characters.next_if_eq(&':').is_some() => settings[last].push_str("::"),
            ':' | ',' | ' ' | '\t' | '\n' | '\r' => settings.push(String::new()),
            _ => settings[last].push(character),
        }
    }
    if let Some(quote) = quote {
        bail!("a {quote} is never closed");
    }
    settings.retain(|setting| !setting.is_empty());
    Ok(settings)
}

impl DirectOptions {
    /// Puts the pid in place of `%p` in the files to write. A `child` always gets files of its
    /// own, or it would overwrite those of the process that started it.
    pub fn name_files(&mut self, pid: u32, child: bool) {
        for path in self.common.output.iter_mut().chain(&mut self.common.record) {
            *path = own_file(path, pid, child);
        }
    }
}

fn own_file(path: &Path, pid: u32, child: bool) -> PathBuf {
    match (
        path.to_str().filter(|text| text.contains("%p")),
        path.extension(),
    ) {
        (Some(text), _) => text.replace("%p", &pid.to_string()).into(),
        (None, _) if !child => path.into(),
        (None, Some(extension)) => path
            .with_extension(pid.to_string())
            .with_added_extension(extension),
        (None, None) => path.with_extension(pid.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use atomsan_engine::Mode;

    use super::*;

    #[test]
    fn reads_each_separator() {
        let text =
            "config='my file.toml':atomic=bank::*,atomic=f mode=blame provoke=0:halt_on_first=1";
        let options = parse(text).unwrap().common;
        assert_eq!(options.config, Some("my file.toml".into()));
        assert_eq!(options.atomic, ["bank::*", "f"]);
        assert_eq!(
            (options.mode, options.provoke, options.halt_on_first),
            (Mode::Blame, false, true)
        );
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, expected) in [
            (
                "confg=a",
                "unknown key `confg`; the keys are: config, atomic",
            ),
            ("runs=3", "unknown key `runs`"),
            ("config", "`config` needs a value"),
            ("provoke=2", "must be 1 or 0"),
            ("mode=fast", "invalid value 'fast'"),
            ("config='a", "never closed"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn each_process_can_have_its_own_file() {
        let name = |path: &str, child| own_file(Path::new(path), 7, child);
        assert_eq!(name("r.json", false), Path::new("r.json"));
        assert_eq!(name("r.json", true), Path::new("r.7.json"));
        assert_eq!(name("r-%p.json", true), Path::new("r-7.json"));
    }
}

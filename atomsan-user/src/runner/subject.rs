//! What is run, and how the user would ask for it again.

use std::ffi::OsString;

use atomsan_common::channel::provoking::SiteId;
use atomsan_engine::Mode;

use crate::options::Options;

pub struct Subject {
    pub command: Vec<OsString>,
    /// If `command` stands for a Cargo command: its subcommand and arguments.
    pub cargo: Option<Vec<OsString>>,
}

impl Subject {
    pub fn program(command: Vec<OsString>) -> Self {
        Self {
            command,
            cargo: None,
        }
    }

    /// Cargo, and the tools that it starts, are not the user's program.
    pub(super) fn may_be_traced(&self) -> bool {
        self.cargo.is_none()
    }

    /// The command with its output thrown away.
    pub(super) fn silenced(&self) -> Vec<OsString> {
        let shell = ["/bin/sh", "-c", r#"exec "$@" >/dev/null 2>&1"#, "sh"].map(OsString::from);
        [&shell, &self.command[..]].concat()
    }

    /// The shell command that pauses at `site` alone, with the functions in `atomic`.
    pub(super) fn to_repeat(
        &self,
        options: &Options,
        atomic: &[String],
        site: SiteId,
        seed: u64,
    ) -> String {
        let mut words: Vec<OsString> = std::env::args_os().take(1).collect();
        let subcommand = if self.cargo.is_some() { "cargo" } else { "run" };
        let (site, seed) = (site.to_string(), seed.to_string());
        words.extend(
            [subcommand, "--provoke", "--pause", &site, "--seed", &seed].map(OsString::from),
        );
        if options.mode == Mode::Blame {
            words.push("--mode=blame".into());
        }
        if options.sync_only {
            words.push("--sync-only".into());
        }
        if options.sync_only {
            words.push("--sync-only".into());
        }
        words.extend(
            options
                .config
                .iter()
                .flat_map(|path| ["--config".into(), path.into()]),
        );
        words.extend(
            atomic
                .iter()
                .flat_map(|name| ["--atomic".into(), name.into()]),
        );
        words.extend(self.cargo.is_none().then(|| "--".into()));
        words.extend_from_slice(self.cargo.as_ref().unwrap_or(&self.command));
        let words: Vec<_> = words.iter().map(|word| word.to_string_lossy()).collect();
        shlex::try_join(words.iter().map(|word| &**word)).expect("an argument holds no NUL")
    }
}

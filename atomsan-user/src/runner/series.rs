//! Running a program again and again, each time with a new seed.

use std::hash::{BuildHasher, RandomState};
use std::io::stdin;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::fs::{SeekFrom, seek, tell};

use super::{Ended, Failed, Investigation, Outcome, Runner, Subject};
use crate::options::Options;
use crate::report::Reporter;

/// A seed that the user did not choose stays short enough to type.
const RANDOM_SEEDS: u64 = 1_000_000;

/// Past this many runs, they are counted aloud only every [`COUNT_INTERVAL`].
const ALWAYS_COUNTED: u32 = 20;
const COUNT_INTERVAL: Duration = Duration::from_secs(1);

/// The runs of one program.
pub struct Series<'a> {
    subject: &'a Subject,
    first_seed: u64,
    runs: u32,
    /// Where standard input starts, if it is a file that each run can read anew.
    input: Option<u64>,
}

impl<'a> Series<'a> {
    pub fn new(subject: &'a Subject, options: &Options) -> Self {
        let random = || RandomState::new().hash_one(()) % RANDOM_SEEDS;
        Self {
            subject,
            first_seed: options.seed.unwrap_or_else(random),
            runs: 0,
            input: tell(stdin()).ok(),
        }
    }

    /// How many runs have been started.
    pub fn runs(&self) -> u32 {
        self.runs
    }

    pub(super) fn subject(&self) -> &Subject {
        self.subject
    }

    pub fn run(&mut self, runner: &mut Runner) -> Result<Ended> {
        if self.runs > 0 {
            self.rewind_input()?;
        }
        self.runs += 1;
        runner.run(self.subject, self.last_seed())
    }

    /// A run that does not count as one of the series.
    pub(super) fn run_aside(&self, runner: &mut Runner, seed: u64) -> Result<Ended> {
        self.rewind_input()?;
        runner.run(self.subject, seed)
    }

    fn rewind_input(&self) -> Result<()> {
        if let Some(start) = self.input {
            seek(stdin(), SeekFrom::Start(start))?;
        }
        Ok(())
    }

    pub(super) fn last_seed(&self) -> u64 {
        self.first_seed.wrapping_add(u64::from(self.runs) - 1)
    }

    /// `--runs`: stops at the first run that has a violation or fails, and says how to repeat it.
    pub fn until_failure(
        mut self,
        runner: &mut Runner,
        options: &Options,
        reporter: &Reporter,
    ) -> Result<Option<ExitStatus>> {
        let most = options.runs.unwrap_or(1);
        let mut counted_at = Instant::now();
        let mut investigation = Investigation::default();
        loop {
            if most > 1 && (self.runs < ALWAYS_COUNTED || counted_at.elapsed() >= COUNT_INTERVAL) {
                reporter.note(format!("run {} of {most}", self.runs + 1));
                counted_at = Instant::now();
            }
            let ended = self.run(runner)?;
            investigation.note_pauses(runner);
            // With --pause, the user is repeating a failure whose cause is known.
            if ended.failure().is_some()
                && options.provoke
                && options.pause.is_none()
                && !reporter.should_halt()
            {
                let failed = Failed {
                    series: &self,
                    runner,
                    config: runner.resolver.config(),
                    took: ended.took,
                    reporter,
                };
                match investigation.explain(failed)? {
                    Outcome::Cause(finding) => _ = reporter.add(*finding),
                    Outcome::Unexplained(why) => {
                        reporter.note(format!("the program failed; {why}"))
                    }
                }
            }
            let failed =
                reporter.violations() > 0 || ended.status.is_some_and(|status| !status.success());
            if failed && !ended.interrupted && (options.provoke || most > 1) {
                reporter.note(self.how_to_repeat(most, options.provoke));
            } else if most > 1 && (ended.interrupted || self.runs == most) {
                reporter.note(format!("ended after run {} of {most}", self.runs));
            }
            if failed || ended.interrupted || self.runs == most {
                return Ok(ended.status);
            }
        }
    }

    fn how_to_repeat(&self, most: u32, provoked: bool) -> String {
        let (run, first_seed) = (self.runs, self.first_seed);
        let args = std::env::args_os().map(|arg| arg.to_string_lossy().into_owned());
        let command = with_seed(args, self.last_seed());
        let mut text = format!("run {run} of {most} failed. To run it again:\n  {command}");
        if provoked && run > 1 {
            text += &format!(
                "\nIt used what earlier runs had learned; --seed {first_seed} --runs {run} repeats those too."
            );
        }
        text + "\n"
    }
}

/// The user's command line for a shell, with `seed` in place of `--seed` and `--runs`.
fn with_seed(mut args: impl Iterator<Item = String>, seed: u64) -> String {
    let mut words: Vec<_> = args
        .by_ref()
        .take(2)
        .chain(["--seed".into(), seed.to_string()])
        .collect();
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--seed" | "--runs" => drop(args.next()),
            "--" => words.extend([arg].into_iter().chain(args.by_ref())),
            _ if arg.starts_with("--seed=") || arg.starts_with("--runs=") => {}
            _ => words.push(arg),
        }
    }
    shlex::try_join(words.iter().map(String::as_str)).expect("an argument holds no NUL")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_to_repeat_has_one_seed_and_the_programs_own_arguments() {
        let line = "atomsan,run,--runs,9,--atomic,f*,--seed=1,--,./a b,--seed,2,$(x)";
        assert_eq!(
            with_seed(line.split(',').map(String::from), 4),
            "atomsan run --seed 4 --atomic 'f*' -- './a b' --seed 2 '$(x)'"
        );
    }
}

//! The command line.

mod passthrough;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use atomsan_common::channel::provoking::SiteId;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::options::{self, Options};

const EXIT_STATUS: &str = "\
Exit status:
   0  nothing found (`run` passes on the program's own failure)
  66  a violation
  67  nothing found, but not everything was seen
   2  atomsan could not do its job";

/// Finds atomicity violations in running C, C++ and Rust programs
#[derive(Debug, Parser)]
#[command(name = "atomsan", version, after_help = EXIT_STATUS, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run a program and check it
    ///
    /// A program built with `atomsan cc` has every memory access checked. Any other is traced
    /// with eBPF, which needs root and sees its locks.
    Run(RunArgs),
    /// Check a process that is already running
    ///
    /// With no atomic block named, it hunts: it finds the functions that release a lock and take
    /// one again, checks those, and ranks them. In an instrumented process it judges every
    /// function, as `infer` does.
    Attach(AttachArgs),
    /// Check a trace file or a recording
    Check(CheckArgs),
    /// Find which functions are atomic, and rank those that are not
    ///
    /// Starts with every function atomic and drops those that a run blames, until two runs in a
    /// row are clean (three with --provoke). Here --runs says how many.
    Infer(InferArgs),
    /// Compile and link C with instrumentation (ATOMSAN_CC picks the compiler)
    Cc(CompilerArgs),
    /// Compile and link C++ with instrumentation (ATOMSAN_CXX picks the compiler)
    #[command(name = "c++")]
    Cxx(CompilerArgs),
    /// Build a Rust package with instrumentation and check `cargo test` or `cargo run`
    ///
    /// `atomsan cargo infer` does what `atomsan infer` does, on `cargo run`, or on the tests with
    /// --tests. It judges the workspace's own crates, unless --atomic names others.
    /// `atomsan cargo build` only builds, for a server that you will start and attach to.
    Cargo(CargoArgs),
    /// Check the kernel, privileges and compilers, and say how to fix each gap
    Doctor(DoctorArgs),
    /// Report for an instrumented program that was started with ATOMSAN_OPTIONS
    #[command(hide = true)]
    Serve(ServeArgs),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual(ManualArgs),
}

#[derive(Clone, Debug, Args)]
pub struct RunArgs {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    pub program: Vec<OsString>,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Clone, Debug, Args)]
pub struct AttachArgs {
    /// The process to check, with all its threads
    #[arg(short, long, value_parser = clap::value_parser!(i32).range(1..))]
    pub pid: i32,
    /// Detach after this long, such as 30s or 5m [default: until Ctrl-C or the process exits]
    #[arg(short, long, value_parser = options::parse_duration)]
    pub duration: Option<Duration>,
    /// The share of the process's time that tracing may cost [default: 5% for a hunt, else 100%]
    #[arg(long, value_name = "PERCENT", value_parser = options::parse_percentage)]
    pub budget: Option<f64>,

    #[command(flatten)]
    pub saving: Saving,
    /// Follow the process with ptrace, so that a library is probed before its first call
    ///
    /// The process then waits for atomsan at each signal, new thread and library load.
    #[arg(long)]
    pub ptrace: bool,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Clone, Debug, Args)]
pub struct Saving {
    /// Save which functions turned out to be atomic, as a config file
    #[arg(short, long, value_name = "FILE")]
    pub write: Option<PathBuf>,
    /// Let --write replace a file that exists
    #[arg(long, requires = "write")]
    pub force: bool,
}

#[derive(Clone, Debug, Args)]
pub struct CheckArgs {
    /// STD, RapidBin, RoadRunner or a recording; plain, gzip or zstd; - is standard input
    pub trace: PathBuf,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Clone, Debug, Args)]
pub struct InferArgs {
    #[command(flatten)]
    pub saving: Saving,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    pub program: Vec<OsString>,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Clone, Debug, Args)]
pub struct CompilerArgs {
    /// Passed to the compiler as they are, but for --sync-only, which builds a program whose plain
    /// loads and stores are never checked
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    pub args: Vec<OsString>,
}

#[derive(Clone, Debug, Args)]
pub struct CargoArgs {
    /// Cargo's subcommand, or `infer`, and its arguments; atomsan's options may stand among them
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    pub args: Vec<OsString>,
    #[command(flatten)]
    pub saving: Saving,
    #[command(flatten)]
    pub options: Options,
}

impl CargoArgs {
    /// Where the subcommand is. A `+toolchain` may come before it.
    fn subcommand(&self) -> Option<usize> {
        self.args
            .iter()
            .position(|word| !word.as_encoded_bytes().starts_with(b"+"))
    }

    /// The other arguments, if the subcommand is `infer`.
    pub fn without_infer(&self) -> Option<Vec<OsString>> {
        let mut rest = self.args.clone();
        (rest.remove(self.subcommand()?) == "infer").then_some(rest)
    }

    pub fn only_builds(&self) -> bool {
        self.subcommand()
            .is_some_and(|at| self.args[at] == "build" || self.args[at] == "b")
    }
}

#[derive(Clone, Debug, Args)]
pub struct DoctorArgs {
    /// Be the process that `doctor` attaches to
    #[arg(long, hide = true)]
    pub test_target: bool,
}

#[derive(Clone, Debug, Args)]
pub struct ServeArgs {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    pub args: Vec<OsString>,
}

#[derive(Clone, Debug, Args)]
pub struct ManualArgs {
    /// Where to put `man/` and each shell's directory, such as /usr/local/share
    pub directory: PathBuf,
}

/// Common options that a subcommand has no use for. It hides and refuses them.
const NOT_FOR: &[(&str, &[&str])] = &[
    ("attach", &["runs", "pause"]),
    (
        "check",
        // A trace does not tell an atomic access from a plain one, so --sync-only would drop both.
        &[
            "watch",
            "provoke",
            "seed",
            "pause",
            "runs",
            "buffer_size",
            "sync_only",
        ],
    ),
    ("infer", NOT_FOR_INFER),
];
const NOT_FOR_INFER: &[&str] = &["record", "halt_on_first", "pause"];

/// The whole grammar, for parsing and for the manual.
pub fn grammar() -> clap::Command {
    NOT_FOR.iter().fold(Cli::command(), |cli, (name, unused)| {
        cli.mut_subcommand(name, |command| {
            command.mut_args(|arg| {
                let hidden = unused.contains(&arg.get_id().as_str());
                arg.hide(hidden)
            })
        })
    })
}

/// Parses a whole argument list. Help and usage errors are printed, and end the process.
pub fn parse(args: Vec<OsString>) -> Command {
    try_parse(args).unwrap_or_else(|error| error.exit())
}

fn try_parse(mut args: Vec<OsString>) -> Result<Command, clap::Error> {
    // A compiler's `--help` and `--` are the compiler's.
    let verbatim = || CompilerArgs {
        args: args[2..].to_vec(),
    };
    match args.get(1).and_then(|name| name.to_str()) {
        Some("cc") => return Ok(Command::Cc(verbatim())),
        Some("c++") => return Ok(Command::Cxx(verbatim())),
        Some("cargo") => {
            let rest = args.split_off(2);
            args.extend(passthrough::own_options_first(rest));
        }
        _ => {}
    }
    let matches = grammar().try_get_matches_from(args)?;
    let command = Cli::from_arg_matches(&matches)?.command;
    if let Some((name, given)) = matches.subcommand() {
        if matches!(&command, Command::Cargo(cargo) if cargo.only_builds()) {
            refuse_checking_options(given)?;
        }
        let listed = NOT_FOR.iter().find(|(listed, _)| *listed == name);
        let (name, unused) = match &command {
            Command::Cargo(cargo) if cargo.without_infer().is_some() => {
                ("cargo infer", NOT_FOR_INFER)
            }
            Command::Cargo(_) => ("cargo` without `infer", &["write"][..]),
            _ => listed.copied().unwrap_or((name, &[])),
        };
        refuse_unused(given, name, unused)?;
    }
    if let Command::Run(RunArgs { options, .. }) | Command::Cargo(CargoArgs { options, .. }) =
        &command
    {
        check_pause(options)?;
    }
    Ok(command)
}

/// For a command that only builds, which leaves a meaning to just one option.
fn refuse_checking_options(given: &clap::ArgMatches) -> Result<(), clap::Error> {
    let options = Saving::augment_args(Options::augment_args(clap::Command::new("options")));
    let ids = options.get_arguments().map(|it| it.get_id().as_str());
    let unused: Vec<_> = ids.filter(|id| *id != "sync_only").collect();
    refuse_unused(given, "cargo build", &unused)
}

fn refuse_unused(given: &clap::ArgMatches, name: &str, unused: &[&str]) -> Result<(), clap::Error> {
    let typed = Some(clap::parser::ValueSource::CommandLine);
    match unused.iter().find(|id| given.value_source(id) == typed) {
        Some(id) => refuse(format!(
            "--{} has no meaning for `atomsan {name}`; leave it out",
            id.replace('_', "-")
        )),
        None => Ok(()),
    }
}

fn check_pause(options: &Options) -> Result<(), clap::Error> {
    match options.pause.as_deref() {
        Some(_) if !options.provoke => {
            refuse("--pause says where --provoke pauses; add --provoke".into())
        }
        Some(site) if SiteId::parse(site).is_none() => refuse(format!(
            "--pause {site:?} is not a site; give the eight hex digits from a failure's report, or `none`"
        )),
        _ => Ok(()),
    }
}

fn refuse(text: String) -> Result<(), clap::Error> {
    Err(clap::Error::raw(
        clap::error::ErrorKind::ArgumentConflict,
        text + "\n",
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<Command, clap::Error> {
        try_parse(line.split(' ').map(OsString::from).collect())
    }

    #[test]
    fn the_grammar_is_consistent() {
        grammar().debug_assert();
    }

    #[test]
    fn compilers_get_their_arguments_untouched() {
        let Ok(Command::Cxx(compiler)) = parsed("atomsan c++ --help -- -V") else {
            panic!("not c++");
        };
        assert_eq!(compiler.args, ["--help", "--", "-V"]);
    }

    #[test]
    fn flags_after_the_program_are_the_programs() {
        for line in [
            "atomsan run --atomic f -- ./a --seed 1",
            "atomsan run --atomic f ./a --seed 1",
        ] {
            let Ok(Command::Run(run)) = parsed(line) else {
                panic!("not run");
            };
            assert_eq!(run.program, ["./a", "--seed", "1"]);
            assert_eq!(run.options.seed, None);
        }
    }

    #[test]
    fn cargo_takes_our_options_on_either_side_of_its_subcommand() {
        let line =
            "atomsan cargo --provoke test --atomic f --lib --config a=1 --config a.toml -- --seed";
        let Ok(Command::Cargo(cargo)) = parsed(line) else {
            panic!("not cargo");
        };
        assert_eq!(
            cargo.args,
            ["test", "--lib", "--config", "a=1", "--", "--seed"]
        );
        assert_eq!(cargo.options.atomic, ["f"]);
        assert_eq!(cargo.options.config, Some("a.toml".into()));
        assert!(cargo.options.provoke);
    }

    #[test]
    fn an_option_without_meaning_is_refused() {
        let error = parsed("atomsan check t.std --provoke").unwrap_err();
        assert!(error.to_string().contains("--provoke has no meaning"));
        assert_eq!(error.exit_code(), 2);
        for (line, text) in [
            ("atomsan cargo infer --record r", "--record has no meaning"),
            ("atomsan cargo test --write a.toml", "without `infer`"),
            (
                "atomsan cargo build --sync-only --atomic f",
                "--atomic has no",
            ),
            ("atomsan run --pause none ./a", "add --provoke"),
            ("atomsan run --provoke --pause a.c:3 ./a", "is not a site"),
        ] {
            assert!(
                parsed(line).unwrap_err().to_string().contains(text),
                "{line}"
            );
        }
    }
}

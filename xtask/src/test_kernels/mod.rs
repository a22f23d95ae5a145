//! `cargo xtask test-kernels`: the tracer's core tests on Debian's kernels, under qemu.
//!
//! The guests have no compiler. So the tests run on this machine first, which leaves the programs
//! that they compile in a directory, and each guest gets a copy of it.

mod debian;
mod guest;
mod initramfs;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use self::initramfs::Initramfs;
use crate::shell::{self, cargo};
use crate::tools::{self, Tool};

/// Each series, and how `doctor` must find that it places probes.
const KERNELS: &[(&str, &str)] = &[
    (
        "6.1",
        "placed one by one, without uprobe_multi; each takes a file descriptor, and removal is slow",
    ),
    ("6.12", "placed in bulk, with uprobe_multi"),
];

/// Each test binary, and a filter on its tests. They may use `Build` and `GUEST_TOOLS`, but cannot
/// link to a shared library that they build. They may set one watchpoint: with several, qemu 7.2
/// raises debug exceptions that have no cause, in an endless loop.
const TESTS: &[(&str, &str)] = &[
    ("kernels", ""),
    ("tracer", "attaching_inside_a_transaction"),
    ("tracer", "another_process_of_the_same_program"),
    ("tracer", "every_lock_of_the_c_library_is_seen"),
    // Last, because 6.1 takes minutes to remove their probes, and holds up other tests meanwhile.
    ("tracer", "what_the_kernel_gets_wrong"),
    ("tracer", "every_allowed_instruction"),
];

const HOST_TOOLS: &[Tool] = &[
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("busybox", "busybox-static"),
    ("gcc", "gcc"),
    ("g++", "g++"),
    ("objcopy", "binutils"),
];

/// Copied into the guests, which have busybox for the rest.
const GUEST_TOOLS: &[Tool] = &[
    ("setpriv", "util-linux"),
    ("prlimit", "util-linux"),
    ("setarch", "util-linux"),
    ("sh", "dash"),
];

#[derive(clap::Args)]
pub struct Args {
    /// Boot only this series, such as 6.1 (repeatable)
    #[arg(long, value_name = "SERIES")]
    kernel: Vec<String>,
    /// Run these instead of the core tests, such as `tracer:a_transaction_ends` (repeatable)
    #[arg(long, value_name = "BINARY[:FILTER]")]
    test: Vec<String>,
}

/// One run of a test binary.
struct Suite {
    binary: PathBuf,
    filter: String,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        shell::is_root(),
        "the tests run on this machine first, and need root: sudo -E env PATH=\"$PATH\" cargo xtask test-kernels"
    );
    tools::require(&[HOST_TOOLS, GUEST_TOOLS].concat())?;
    let series = match args.kernel.is_empty() {
        true => KERNELS.iter().map(|it| it.0.to_owned()).collect(),
        false => args.kernel,
    };
    let kernels = series.iter().map(|series| debian::kernel(series));
    let kernels = kernels.collect::<Result<Vec<_>>>()?;
    let chosen = args
        .test
        .iter()
        .map(|it| it.split_once(':').unwrap_or((it, "")));
    let suites = match args.test.is_empty() {
        true => build(TESTS)?,
        false => build(&Vec::from_iter(chosen))?,
    };
    let atomsan = shell::atomsan()?;

    let scratch = tempfile::tempdir_in(shell::work_directory("kernels")?)?;
    let programs = scratch.path().join("programs");
    std::fs::create_dir(&programs)?;
    for suite in &suites {
        run_here(suite, &atomsan, &programs)?;
    }
    let initramfs = pack(scratch.path(), &suites, &atomsan, &programs)?;
    let boot = |(series, kernel): (&String, &PathBuf)| guest::boot(series, kernel, &initramfs);
    let results: Vec<_> = std::thread::scope(|scope| {
        let guests = series.iter().zip(&kernels);
        let guests = Vec::from_iter(guests.map(|guest| scope.spawn(move || boot(guest))));
        guests.into_iter().map(|it| it.join()).collect()
    });
    let mut failed = Vec::new();
    for (series, result) in series.iter().zip(results) {
        match result.expect("a guest's thread does not panic") {
            Ok(()) => println!("Linux {series}: passed"),
            Err(error) => failed.push(format!("Linux {series}: {error:#}")),
        }
    }
    if !failed.is_empty() {
        bail!("{}", failed.join("\n"));
    }
    Ok(())
}

fn build(tests: &[(&str, &str)]) -> Result<Vec<Suite>> {
    let suite = |&(name, filter): &(&str, &str)| {
        let build = [
            "test",
            "--quiet",
            "--no-run",
            "--package",
            "atomsan-tests",
            "--test",
            name,
        ];
        let binary = shell::executables(cargo().args(build))?.pop();
        Ok(Suite {
            binary: binary.context("cargo built no test")?,
            filter: filter.into(),
        })
    };
    tests.iter().map(suite).collect()
}

fn run_here(Suite { binary, filter }: &Suite, atomsan: &Path, programs: &Path) -> Result<()> {
    let listed = shell::output(Command::new(binary).args(["--list", filter]))?;
    ensure!(
        listed.contains(": test"),
        "no test of {} matches `{filter}`",
        binary.display()
    );
    let mut tests = Command::new(binary);
    tests
        .env("ATOMSAN_BIN", atomsan)
        .env("ATOMSAN_TEST_PROGRAMS", programs);
    shell::run(tests.args(["--quiet", filter]))
}

fn pack(scratch: &Path, suites: &[Suite], atomsan: &Path, programs: &Path) -> Result<PathBuf> {
    let files = Initramfs::new(scratch)?;
    files.add_stripped(atomsan, "/usr/bin/atomsan")?;
    for (tool, _) in GUEST_TOOLS {
        files.add_tool(tool)?;
    }
    for program in std::fs::read_dir(programs)? {
        files.add_program(&program?.path(), "/programs")?;
    }
    // Some tests read their programs' sources, at the paths that were compiled into them.
    files.add_directory(&shell::root().join("tests/programs"))?;

    let mut script = String::from(
        "export CI=true ATOMSAN_BIN=/usr/bin/atomsan ATOMSAN_TEST_PROGRAMS=/programs\nstatus=0\n",
    );
    for (series, links) in KERNELS {
        script +=
            &format!("case $(uname -r) in {series}.*) export ATOMSAN_TEST_LINKS='{links}'; esac\n");
    }
    for Suite { binary, filter } in suites {
        let inside = format!(
            "/tests/{}",
            binary.file_name().context("no name")?.display()
        );
        files.add_stripped(binary, &inside)?;
        let filter = filter.replace('\'', r"'\''");
        script += &format!("{inside} --color=never '{filter}' || status=1\n");
    }
    files.pack(&guest::init(&(script + "exit $status")))
}

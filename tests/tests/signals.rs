//! SIGINT and SIGTERM end atomsan whatever it is doing, and leave the program running unprobed.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use atomsan_tests::{
    Atomsan, Build, Process, Program, breakpoints, eventually, require_root, require_tool,
};

const SIGNALS: [i32; 2] = [libc::SIGINT, libc::SIGTERM];
/// Starts a command as a shell starts a background job.
const IN_BACKGROUND: [&str; 3] = ["env", "--ignore-signal=INT", "--"];
const IGNORING_SIGTERM: [&str; 2] = ["env", "--ignore-signal=TERM"];
const ASKS_FOR_ANOTHER: &str = "send the signal again";

/// Opening or writing to a FIFO blocks atomsan at a chosen point, as a long computation would.
fn fifo(directory: &Path, name: &str) -> PathBuf {
    let path = directory.join(name);
    let made = Process::spawn(Command::new("mkfifo").arg(&path)).finish();
    made.assert_code(0);
    path
}

/// Returns once something has opened `fifo` to read it.
fn wait_for_reader(fifo: &Path) -> File {
    let mut writer = None;
    eventually("atomsan reads the FIFO", || {
        let mut options = File::options();
        writer = options
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(fifo)
            .ok();
        writer.is_some()
    });
    writer.unwrap()
}

fn bank() -> Program {
    Build::new("tracer/bank.c").compile()
}

fn hanging_program() -> (Program, [&'static str; 2]) {
    let program = Build::new("runtime/endings.c").instrumented().compile();
    (program, ["--atomic", "read_twice"])
}

#[test]
fn every_command_ends_while_starting_whatever_it_inherited() {
    let directory = tempfile::tempdir().unwrap();
    let commands: [(_, &[_]); 4] = [
        ("check", &["-"]),
        ("run", &["--", "true"]),
        ("infer", &["--", "true"]),
        ("attach", &["--pid", &i32::MAX.to_string()]),
    ];
    let inherited = ["--", "--ignore-signal=INT,TERM", "--block-signal=INT,TERM"];
    let mut round = 0;
    for (command, arguments) in &commands {
        for (option, signal) in inherited
            .into_iter()
            .flat_map(|it| SIGNALS.map(|signal| (it, signal)))
        {
            round += 1;
            let config = fifo(directory.path(), &format!("{round}.toml"));
            let atomsan = Atomsan::through(&["env", option], command).arg("--config");
            let mut atomsan = atomsan.arg(&config).args(*arguments).spawn();
            let _writer = wait_for_reader(&config);
            atomsan.signal(signal);
            atomsan.finish().assert_killed_by(signal);
        }
    }
}

#[test]
fn the_first_process_of_a_container_ends_too() {
    require_root!();
    require_tool!("unshare");
    let directory = tempfile::tempdir().unwrap();
    let config = fifo(directory.path(), "atomsan.toml");
    let launcher = ["unshare", "--pid", "--fork"];
    let unshare = Atomsan::through(&launcher, "check").args(["-", "--config"]);
    let unshare = unshare.arg(&config).spawn();
    let _writer = wait_for_reader(&config);
    // SAFETY: the pid is that of a process that this test started.
    unsafe { libc::kill(only_child(&unshare), libc::SIGTERM) };
    unshare.finish().assert_code(128 + libc::SIGTERM);
}

fn only_child(parent: &Process) -> i32 {
    let threads = fs::read_dir(format!("/proc/{}/task", parent.pid())).unwrap();
    let children = threads
        .flatten()
        .flat_map(|it| fs::read_to_string(it.path().join("children")));
    String::from_iter(children).trim().parse().unwrap()
}

#[test]
fn sigint_ends_a_background_run_with_its_summary() {
    let (program, arguments) = hanging_program();
    let atomsan = Atomsan::through(&IN_BACKGROUND, "run").args(arguments);
    let mut atomsan = atomsan.program(&program).program("hang").spawn();
    atomsan.wait_for_stderr("is not atomic");
    atomsan.signal(libc::SIGINT);
    atomsan.finish().assert_violation("read_twice");
}

/// Repeats SIGTERM until atomsan gives up on a program that ignores it. Returns the program's pid.
fn outlast(atomsan: &mut Process) -> i32 {
    atomsan.wait_for_stderr("is not atomic");
    let program = only_child(atomsan);
    eventually("atomsan has ended", || {
        // SAFETY: the pid is our own child's, and only the next line reaps it.
        unsafe { libc::kill(atomsan.pid(), libc::SIGTERM) };
        !atomsan.is_running()
    });
    program
}

#[test]
fn an_instrumented_program_that_ignores_repeated_signals_is_left_running() {
    let (program, arguments) = hanging_program();
    let atomsan = Atomsan::new("run")
        .args(arguments)
        .program_args(IGNORING_SIGTERM);
    let mut atomsan = atomsan.program(&program).program("hang").spawn();
    let child = outlast(&mut atomsan);
    let status = fs::read_to_string(format!("/proc/{child}/status")).unwrap();
    assert!(status.contains("S (sleeping)"), "{status}");
    let outcome = atomsan.finish();
    outcome
        .assert_killed_by(libc::SIGTERM)
        .assert_says("goes on unchecked");
}

#[test]
fn a_traced_program_that_ignores_repeated_signals_is_left_running_unprobed() {
    require_root!();
    let program = bank();
    for links in ["multi", "single"] {
        let atomsan = Atomsan::new("run")
            .args(["--atomic", "withdraw"])
            .stdin("\n");
        let atomsan = atomsan
            .env("ATOMSAN_LINKS", links)
            .program_args(IGNORING_SIGTERM);
        let mut atomsan = atomsan.program(&program).program("wait").spawn();
        let child = outlast(&mut atomsan);
        eventually("the probes are gone", || breakpoints(child) == 0);
        atomsan.send("\n");
        eventually("the program has run another round", || {
            atomsan.stdout().matches("balance").count() == 2
        });
    }
}

/// An `attach` that has been signalled once and cannot finish, because nobody reads its recording.
fn stuck_while_detaching(program: &Program, signal: i32) -> (Process, Process, File) {
    let recording = fifo(program.directory(), &format!("{signal}.std"));
    let unread = File::options()
        .read(true)
        .write(true)
        .open(&recording)
        .unwrap();
    let mut target = Process::spawn(program.command().arg("wait"));
    target.wait_for_stdout("ready");
    let atomsan = Atomsan::new("attach").args(["--atomic", "withdraw", "--record"]);
    let mut atomsan = atomsan
        .arg(&recording)
        .args(["--pid", &target.pid().to_string()])
        .spawn();
    atomsan.wait_for_stderr("attached to");
    target.send("\n".repeat(3000));
    target.wait_until("every round", |it| {
        it.stdout().matches("balance").count() == 3000
    });
    atomsan.signal(signal);
    atomsan.wait_for_stderr(ASKS_FOR_ANOTHER);
    (target, atomsan, unread)
}

fn assert_unharmed(mut target: Process) {
    eventually("the probes are gone", || breakpoints(target.pid()) == 0);
    target.send("\n");
    target.finish().assert_code(0);
}

#[test]
fn a_second_signal_ends_a_detach_that_is_stuck() {
    require_root!();
    let program = bank();
    for signal in SIGNALS {
        let (target, mut atomsan, _unread) = stuck_while_detaching(&program, signal);
        atomsan.signal(signal);
        let outcome = atomsan.finish();
        outcome.assert_killed_by(signal).assert_silent_on("in time");
        assert_unharmed(target);
    }
}

#[test]
fn one_signal_is_enough_in_the_end() {
    require_root!();
    let program = bank();
    let (target, atomsan, _unread) = stuck_while_detaching(&program, libc::SIGTERM);
    let outcome = atomsan.finish();
    outcome
        .assert_killed_by(libc::SIGTERM)
        .assert_says("could not finish in time");
    assert_unharmed(target);
}

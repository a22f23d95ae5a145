//! `run`, `attach` and `doctor` as commands: how they start, end and fail.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use atomsan_tests::{
    Atomsan, Outcome, Process, Program, binary, repository, require_root, require_tool,
};

use crate::{attach_to, attached, build, one_round, ready, run};

const NOBODY: &str = "65534";

/// A script that runs the fixed bank first, so that the pattern matches.
fn after_bank(program: &Program, script: &str) -> Atomsan {
    let script = format!("\"$0\" >/dev/null; {script}");
    run("withdraw")
        .program_args(["sh", "-c", &script])
        .program(program)
}

fn fixed_bank() -> Program {
    let program = build("bank.c").flag("-DFIXED").compile();
    fs::set_permissions(program.directory(), Permissions::from_mode(0o755)).unwrap();
    program
}

#[test]
fn attach_reports_until_the_target_exits() {
    require_root!();
    for (flag, code) in [("-DBUGGY", 66), ("-DFIXED", 0)] {
        for build in build("bank.c").flag(flag).matrix() {
            let program = build.compile();
            let target = ready(program.command().arg("wait"));
            let atomsan = attach_to(target.pid(), "withdraw");
            assert!(
                one_round(target, atomsan)
                    .assert_code(code)
                    .stderr
                    .starts_with("attached")
            );
        }
    }
}

#[test]
fn attach_ends_on_ctrl_c_a_duration_or_the_first_violation() {
    require_root!();
    let program = build("bank.c").compile();
    let mut target = ready(program.command().arg("wait"));
    let timed = attach_to(target.pid(), "withdraw").args(["--duration", "100ms"]);
    timed.run().assert_says("never ran");

    let mut interrupted = attached(attach_to(target.pid(), "withdraw"));
    target.send("\n\n\n");
    target.wait_until("three rounds", |target| {
        target.stdout().matches("balance").count() == 3
    });
    interrupted.signal(libc::SIGINT);
    assert_eq!(
        interrupted
            .finish()
            .assert_violation("withdraw")
            .violations()[0]["count"],
        3
    );

    let halting = attached(attach_to(target.pid(), "withdraw").arg("--halt-on-first"));
    target.send("\n");
    halting.finish().assert_violation("withdraw");
    target.finish().assert_code(0);
}

#[test]
fn run_stops_the_program_at_the_first_violation_if_asked() {
    require_root!();
    let program = build("bank.c").compile();
    let mut atomsan = run("withdraw")
        .arg("--halt-on-first")
        .stdin("\n")
        .program(&program)
        .program("wait")
        .spawn();
    atomsan.wait_until("its exit", |atomsan| !atomsan.is_running());
    atomsan.finish().assert_violation("withdraw");
}

#[test]
fn run_passes_on_status_and_signals() {
    require_root!();
    let program = fixed_bank();
    after_bank(&program, "exit 3").run().assert_code(3);
    after_bank(&program, "kill -SEGV $$")
        .run()
        .assert_code(128 + libc::SIGSEGV);
    after_bank(&program, "sh -c 'kill -STOP $$; exit 4' & until grep -q '^State:.[Tt]' /proc/$!/status; do :; done; while kill -CONT $! 2>/dev/null && [ -e /proc/$!/exe ]; do :; done; wait $!").run().assert_code(4);
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let mut atomsan = after_bank(
            &program,
            "trap 'exit 9' TERM INT; echo ready; while :; do sleep 0.01; done",
        )
        .spawn();
        atomsan.wait_for_stdout("ready");
        atomsan.signal(signal);
        atomsan.finish().assert_code(9).assert_says("serializable");
    }
}

#[test]
fn under_sudo_the_program_is_the_invoking_users() {
    require_root!();
    let program = fixed_bank();
    let atomsan = after_bank(&program, "echo $(id -u) $(id -G) $USER");
    let outcome = atomsan
        .env("SUDO_UID", NOBODY)
        .env("SUDO_GID", NOBODY)
        .run();
    assert_eq!(
        outcome.assert_clean().stdout,
        format!("{NOBODY} {NOBODY} nobody\n")
    );
}

#[test]
fn a_pattern_that_cannot_match_is_refused_before_the_program_runs() {
    require_root!();
    let program = build("bank.c").compile();
    run("withdrew")
        .program(&program)
        .run()
        .assert_error("did you mean: withdraw")
        .assert_silent_on("balance");
    Atomsan::new("run")
        .program(&program)
        .run()
        .assert_error("no atomic block");
    let target = ready(program.command().arg("wait"));
    attach_to(target.pid(), "withdrew")
        .run()
        .assert_error("did you mean: withdraw")
        .assert_silent_on("attached");
}

#[test]
fn a_wrong_program_or_pid_is_explained() {
    run("f")
        .program("no-such-program")
        .run()
        .assert_error("not on PATH");
    run("f")
        .program("/etc/passwd")
        .run()
        .assert_error("not executable");
    attach_to(i32::MAX, "f")
        .run()
        .assert_error("there is no process");
    let program = build("bank.c").compile();
    let target = ready(program.command().arg("wait"));
    let tasks = fs::read_dir(format!("/proc/{}/task", target.pid())).unwrap();
    let mut tids = tasks.map(|task| task.unwrap().file_name().to_str().unwrap().parse().unwrap());
    let thread = tids.find(|&tid| tid != target.pid()).unwrap();
    attach_to(thread, "f")
        .run()
        .assert_error(&format!("--pid {}", target.pid()));
}

/// Runs a copy of atomsan, since the checkout may be closed to other users.
fn as_nobody(program: &Program, arguments: &[&str]) -> Outcome {
    let copy = program.directory().join("atomsan");
    let mut command = Command::new("setpriv");
    command
        .args(["--reuid", NOBODY, "--regid", NOBODY, "--clear-groups"])
        .arg(&copy);
    if !copy.exists() {
        Process::spawn(Command::new("cp").arg(binary()).arg(&copy))
            .finish()
            .assert_code(0);
    }
    Process::spawn(command.args(arguments).current_dir(program.directory())).finish()
}

#[test]
fn missing_privileges_come_with_the_command_that_has_them() {
    require_root!();
    require_tool!("setpriv");
    let program = fixed_bank();
    let direct = as_nobody(&program, &["run", "--atomic", "withdraw", "--", "./bank"]);
    direct
        .assert_error("atomsan run --atomic withdraw -- ./bank")
        .assert_says("sudo ")
        .assert_silent_on("balance");
    as_nobody(
        &program,
        &["run", "--atomic", "withdraw", "--", "sh", "-c", "./bank"],
    )
    .assert_error("sudo ");
    let target = ready(program.command().arg("wait"));
    as_nobody(
        &program,
        &[
            "attach",
            "--pid",
            &target.pid().to_string(),
            "--atomic",
            "withdraw",
        ],
    )
    .assert_error("sudo ");
    as_nobody(&program, &["doctor"]).assert_says("sudo ");
}

#[test]
fn doctor_tries_the_machine_and_names_each_fix() {
    require_root!();
    let healthy = Atomsan::new("doctor").run();
    for subject in [
        "kernel",
        "privileges",
        "probes",
        "watchpoints",
        "C compiler",
    ] {
        healthy
            .assert_code(0)
            .assert_says(&format!("ok    {subject}"));
    }
    Atomsan::new("doctor")
        .env("PATH", "/nonexistent")
        .run()
        .assert_says("apt-get install");
}

#[test]
fn the_commands_on_the_manuals_page_run_as_written() {
    require_root!();
    let page = fs::read_to_string(repository("docs/attaching.md")).unwrap();
    let blocks = page
        .split("```sh\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let script = String::from_iter(
        blocks
            .flat_map(str::lines)
            .map(|line| format!("{line}; echo status $?\n")),
    );
    let directory = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(repository("examples"), directory.path().join("examples")).unwrap();
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &script.replace("sudo atomsan", "\"$0\"")])
        .arg(binary());
    let outcome = Process::spawn(shell.current_dir(&directory).env_remove("SUDO_UID")).finish();
    let statuses = outcome
        .stdout
        .lines()
        .filter_map(|line| line.strip_prefix("status "));
    assert_eq!(
        Vec::from_iter(statuses),
        ["0", "0", "66", "66"],
        "{outcome}"
    );
}

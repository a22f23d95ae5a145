//! The target comes to no harm, and loss raises no alarm.

use std::fs::File;
use std::process::Command;
use std::time::Duration;

use atomsan_tests::{Atomsan, Process, require_root};

use crate::{attach_to, attached, build, ready, run};

#[test]
fn a_busy_confined_program_is_clean() {
    require_root!();
    for build in build("busy.c").matrix() {
        let outcome = run("transfer")
            .program(build.compile().path())
            .program("3000")
            .run();
        outcome.assert_clean().assert_says("correct");
        assert_eq!(outcome.report()["coverage"][0]["runs"], 6000);
    }
}

#[test]
fn a_tiny_ring_loses_events_and_raises_no_alarm() {
    require_root!();
    for build in build("busy.c").matrix() {
        let program = build.compile();
        let recording = program.directory().join("lossy.rec");
        let atomsan = run("transfer")
            .args(["--buffer-size", "4k", "--record"])
            .arg(&recording);
        let outcome = atomsan.program(&program).program("5000").run();
        assert_ne!(outcome.assert_incomplete().report()["lost_events"], 0);
        let replay = Atomsan::new("check").arg(&recording).run();
        assert_eq!(
            replay.assert_incomplete().report()["lost_events"],
            outcome.report()["lost_events"]
        );
    }
}

#[test]
fn a_stalled_atomsan_does_not_stall_the_target() {
    require_root!();
    let program = build("bank.c").flag("-DFIXED").compile();
    let mut target = ready(program.command().arg("wait"));
    let mut atomsan = attached(attach_to(target.pid(), "withdraw").args(["--buffer-size", "16k"]));
    atomsan.signal(libc::SIGSTOP);
    target.send("\n".repeat(2000));
    target.finish().assert_code(0);
    atomsan.signal(libc::SIGCONT);
    atomsan.finish().assert_incomplete();
}

#[test]
fn attaching_and_detaching_a_hundred_times_leaves_the_target_correct() {
    require_root!();
    let program = build("busy.c").flag("-O2").compile();
    let mut target = ready(Command::new("nice").arg(&program));
    for _ in 0..100 {
        let atomsan = attached(attach_to(target.pid(), "transfer").args([
            "--duration",
            "20ms",
            "--buffer-size",
            "8M",
        ]));
        target.send("\n");
        assert!(atomsan.finish().violations().is_empty());
    }
    target.finish().assert_code(0).assert_says("correct");
}

#[test]
fn killing_atomsan_at_any_moment_leaves_the_target_correct() {
    require_root!();
    for build in build("busy.c").matrix() {
        let program = build.compile();
        let target = ready(Command::new("nice").arg(&program));
        let atomsan = |pid| attach_to(pid, "transfer").args(["--watch", "total"]);
        for delay in [0, 50, 100, 200, 400].map(Duration::from_millis) {
            let mut starting = atomsan(target.pid()).spawn();
            std::thread::sleep(delay);
            starting.signal(libc::SIGKILL);
        }
        attached(atomsan(target.pid())).signal(libc::SIGKILL);
        target.finish().assert_code(0).assert_says("correct");
    }
}

#[test]
fn a_program_outlives_a_killed_run_even_while_it_loads_libraries() {
    require_root!();
    let script =
        "echo ready; i=0; while [ $i -lt 60 ]; do /bin/true; i=$((i + 1)); done; echo done >&2";
    for delay in (0..10).map(|step| Duration::from_millis(3 * step)) {
        let mut atomsan = run("anything").program_args(["sh", "-c", script]).spawn();
        atomsan.wait_for_stdout("ready");
        std::thread::sleep(delay);
        // SAFETY: the pid is our own child's, and it has not been reaped.
        unsafe { libc::kill(atomsan.pid(), libc::SIGKILL) };
        let finished = (0..6000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            atomsan.stderr().contains("done")
        });
        assert!(finished, "the script was left stopped after {delay:?}");
    }
}

#[test]
fn contention_never_puts_events_out_of_order() {
    require_root!();
    let config = "atomic = ['pass']\nwatch = ['shared']\n\
        lock = [{ acquire = 'own_acquire', release = 'own_release', object = 'arg0' }]";
    for build in build("contended.c").matrix() {
        let outcome = run("two_phase")
            .config(config)
            .program(build.compile().path())
            .run();
        outcome.assert_clean();
    }
}

#[test]
fn memory_stays_bounded_while_the_engine_is_stuck() {
    require_root!();
    let program = build("busy.c").flag("-O2").compile();
    // The engine's thread writes the recording, and nobody reads this one.
    let pipe = program.directory().join("stuck.std");
    Process::spawn(Command::new("mkfifo").arg(&pipe))
        .finish()
        .assert_code(0);
    let _unread = File::options().read(true).write(true).open(&pipe).unwrap();
    let atomsan = run("transfer")
        .args(["--buffer-size", "1M", "--record"])
        .arg(&pipe);
    let mut atomsan = atomsan.program(&program).program("100000").spawn();
    atomsan.wait_for_stdout("correct");
    let status = std::fs::read_to_string(format!("/proc/{}/status", atomsan.pid())).unwrap();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap();
    let megabytes = peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024;
    assert!(megabytes < 100, "{megabytes} MB for 900 MB of records");
}

//! The test helpers leave no process behind, however a test starts or ends.

use std::process::Command;

use atomsan_tests::{Process, eventually, require_tool};

/// Starts a daemon in a session of its own, whose parent has exited. Returns its pid too.
fn daemon() -> (Process, i32) {
    let script = "(setsid sh -c 'echo $$ started; exec sleep 1000' &); exec sleep 1000";
    let mut shell = Process::spawn(Command::new("sh").args(["-c", script]));
    shell.wait_for_stdout("started");
    let pid = shell.stdout().split(' ').next().unwrap().parse().unwrap();
    (shell, pid)
}

fn is_alive(pid: i32) -> bool {
    std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| !line.is_empty())
}

/// Runs one of the ignored tests below in another copy of this binary, after `setup`.
fn inner_test(setup: &str, name: &str) -> Process {
    let script = format!("{setup} exec \"$0\" --ignored --nocapture --exact {name}");
    let binary = std::env::current_exe().unwrap();
    Process::spawn(Command::new("sh").args(["-c", &script]).arg(binary))
}

#[test]
fn a_daemon_ends_with_its_own_test_only() {
    require_tool!("setsid");
    let [(first, first_pid), (_second, second_pid)] = [daemon(), daemon()];
    drop(first);
    eventually("the daemon has ended", || !is_alive(first_pid));
    assert!(is_alive(second_pid));
}

#[test]
fn a_daemon_ends_when_the_test_binary_is_killed() {
    require_tool!("setsid");
    let mut binary = inner_test("", "inner_holds_a_daemon");
    binary.wait_for_stderr("\n");
    let pid = binary.stderr().trim().parse().unwrap();
    binary.signal(libc::SIGKILL);
    eventually("the daemon has ended", || !is_alive(pid));
}

#[test]
fn a_child_can_be_interrupted_though_the_tests_ignore_sigint() {
    let outcome = inner_test("trap '' INT;", "inner_interrupts_a_child").finish();
    outcome.assert_code(0).assert_says("1 passed");
}

#[test]
#[ignore = "another test runs it"]
fn inner_holds_a_daemon() {
    let (_shell, pid) = daemon();
    eprintln!("{pid}");
    std::io::read_to_string(std::io::stdin()).unwrap();
}

#[test]
#[ignore = "another test runs it"]
fn inner_interrupts_a_child() {
    let mut child = Process::spawn(Command::new("sleep").arg("1000"));
    child.signal(libc::SIGINT);
    child.finish().assert_killed_by(libc::SIGINT);
}

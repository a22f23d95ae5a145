//! What depends on the kernel: privileges, limits, and how probes come off. These run here, and on
//! other kernels under `cargo xtask test-kernels`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use atomsan_tests::{Atomsan, Build, Outcome, Process, Program, binary, breakpoints, eventually};
use atomsan_tests::{require_root, require_tool};

const BPF_AND_PERFMON: &str = "+bpf,+perfmon";

fn bank() -> Program {
    Build::new("tracer/bank.c").compile()
}

fn ready(command: &mut Command) -> Process {
    let mut target = Process::spawn(command.arg("wait"));
    target.wait_for_stdout("ready");
    target
}

fn attach_arguments(target: &Process) -> Vec<String> {
    let pid = target.pid().to_string();
    ["--pid", &pid, "--atomic", "withdraw"]
        .map(String::from)
        .into()
}

fn attached(atomsan: Atomsan, target: &Process) -> Process {
    let mut atomsan = atomsan.args(attach_arguments(target)).spawn();
    atomsan.wait_for_stderr("attached to");
    atomsan
}

/// Has the target run into its bug and exit, unless atomsan gives up first.
fn one_round(mut atomsan: Process, mut target: Process) -> Outcome {
    atomsan.wait_until("it attaches or ends", |it| {
        it.stderr().contains("attached to") || !it.is_running()
    });
    target.send("\n");
    target.finish().assert_code(0);
    atomsan.finish()
}

/// The bank, and a copy of atomsan beside it, since the checkout may be closed to other users.
struct Unprivileged(Program);

impl Unprivileged {
    fn new() -> Self {
        let program = bank();
        fs::set_permissions(program.directory(), Permissions::from_mode(0o755)).unwrap();
        let mut copy = Command::new("cp");
        copy.arg(binary()).arg(program.directory().join("atomsan"));
        Process::spawn(&mut copy).finish().assert_code(0);
        Self(program)
    }

    fn command(&self, capabilities: &str, program: &str) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        command.args(["--inh-caps", capabilities, "--ambient-caps", capabilities]);
        command.arg(self.0.directory().join(program));
        command
    }

    fn doctor(&self, capabilities: &str) -> Outcome {
        Process::spawn(self.command(capabilities, "atomsan").arg("doctor")).finish()
    }

    fn attach(&self, capabilities: &str, arguments: &[&str]) -> Outcome {
        let target = ready(&mut self.command("-all", "bank"));
        let mut atomsan = self.command(capabilities, "atomsan");
        atomsan.arg("attach").args(attach_arguments(&target));
        one_round(Process::spawn(atomsan.args(arguments)), target)
    }
}

#[test]
fn doctor_attaches_whatever_the_kernel_calls_itself() {
    require_root!();
    require_tool!("setarch");
    let truthful = Atomsan::new("doctor").run();
    truthful
        .assert_says("ok    attach")
        .assert_says("ok    watchpoints");
    // `cargo xtask test-kernels` knows which its guests have.
    if let Ok(expected) = std::env::var("ATOMSAN_TEST_LINKS") {
        truthful.assert_says(&format!("ok    probes: {expected}\n"));
    }
    let disguised = Atomsan::through(&["setarch", "--uname-2.6"], "doctor").run();
    disguised.assert_says("kernel: Linux 2.6");
    let findings = |outcome: &Outcome| {
        outcome
            .stdout
            .split_once("privileges")
            .unwrap()
            .1
            .to_owned()
    };
    assert_eq!(findings(&disguised), findings(&truthful));
}

#[test]
fn doctor_and_attach_agree_on_what_bpf_and_perfmon_allow() {
    require_root!();
    require_tool!("setpriv");
    let user = Unprivileged::new();
    let doctor = user.doctor(BPF_AND_PERFMON);
    let attach = user.attach(BPF_AND_PERFMON, &[]);
    if !doctor.stdout.contains("ok    attach") {
        for outcome in [&doctor, attach.assert_code(2)] {
            outcome
                .assert_says("uprobe_multi is not available")
                .assert_says("needs CAP_SYS_ADMIN. atomsan has CAP_BPF and CAP_PERFMON")
                .assert_says("Run: sudo /");
        }
        return;
    }
    attach.assert_code(66);
    let watching = user.attach(BPF_AND_PERFMON, &["--watch", "balance"]);
    if doctor.stdout.contains("ok    watchpoints") {
        watching.assert_code(66);
    } else {
        for outcome in [&doctor, watching.assert_code(2)] {
            outcome.assert_says("Run: sudo sysctl kernel.perf_event_paranoid=2");
        }
    }
}

#[test]
fn sys_admin_is_enough_and_bpf_alone_is_not() {
    require_root!();
    require_tool!("setpriv");
    let user = Unprivileged::new();
    user.attach("+sys_admin", &["--watch", "balance"])
        .assert_code(66);
    let refused = user.attach("+bpf", &[]);
    refused
        .assert_error("atomsan has only CAP_BPF")
        .assert_says("Run: sudo /");
}

#[test]
fn too_many_probes_for_the_descriptor_limit_is_an_error_with_a_limit_that_works() {
    require_root!();
    require_tool!("prlimit");
    let program = bank();
    let limited = |limit: &str| {
        let atomsan = Atomsan::through(&["prlimit", limit], "attach");
        atomsan.env("ATOMSAN_LINKS", "single")
    };
    let target = ready(&mut program.command());
    let refused = limited("--nofile=50").args(attach_arguments(&target)).run();
    refused
        .assert_error("its limit is 50")
        .assert_silent_on("attached to");
    let advice = refused.stderr.split_once("Run: sudo prlimit ").unwrap().1;
    let atomsan = attached(limited(advice.split(' ').next().unwrap()), &target);
    one_round(atomsan, target).assert_violation("withdraw");
}

#[test]
fn probes_come_off_after_sigterm_and_after_sigkill() {
    require_root!();
    let program = bank();
    let mut target = ready(&mut program.command());
    for (round, signal) in [(1, libc::SIGTERM), (2, libc::SIGKILL)] {
        let mut atomsan = attached(Atomsan::new("attach").args(["--watch", "balance"]), &target);
        assert_ne!(breakpoints(target.pid()), 0);
        target.send("\n");
        target.wait_until("a round", |it| {
            it.stdout().matches("balance").count() == round
        });
        atomsan.signal(signal);
        match signal {
            libc::SIGTERM => _ = atomsan.finish().assert_violation("withdraw"),
            _ => _ = atomsan.finish().assert_killed_by(signal),
        };
        eventually("the probes are gone", || breakpoints(target.pid()) == 0);
    }
    target.send("\n");
    target.finish().assert_code(0);
}

#[test]
fn run_finds_the_bug_and_passes_its_fix() {
    require_root!();
    let run = || Atomsan::new("run").args(["--atomic", "withdraw"]);
    run()
        .program(bank().path())
        .run()
        .assert_violation("withdraw");
    let fixed = Build::new("tracer/bank.c").flag("-DFIXED").compile();
    run().program(&fixed).run().assert_clean();
}

/// The kernel ties probes to the main thread, and what its exit does to them differs by kernel.
#[test]
fn a_main_thread_that_exits_while_attached_hides_nothing() {
    require_root!();
    let program = Build::new("tracer/main_exits.c").compile();
    // The kernel drops such a process's probes when another test's tracer leaves the same library.
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let libc = maps
        .split_whitespace()
        .find(|it| it.ends_with("/libc.so.6"));
    fs::copy(libc.unwrap(), program.directory().join("libc.so.6")).unwrap();
    let mut target = ready(
        program
            .command()
            .env("LD_LIBRARY_PATH", program.directory()),
    );
    let mut atomsan = attached(Atomsan::new("attach"), &target);
    let mut rounds = 0;
    atomsan.wait_until("a violation", |atomsan| {
        // One round at a time, so that a slow guest builds no backlog.
        if target.stdout().matches("ready").count() > rounds {
            target.send("\n");
            rounds += 1;
        }
        atomsan.stderr().contains("is not atomic")
    });
    target.finish().assert_code(0);
    let outcome = atomsan.finish();
    outcome.assert_violation("withdraw");
    // Either every round was seen, or the gap is reported. The first line only ends the main thread.
    let saw_all = outcome.violations()[0]["count"] == rounds - 1;
    assert!(
        saw_all || outcome.stderr.contains("probes were lost"),
        "{outcome}"
    );
}

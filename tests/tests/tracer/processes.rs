//! Processes as they really are: wrapped, contained, upgraded, and loading more code.

use std::fs;
use std::process::Command;

use atomsan_tests::{Atomsan, Process, Program, binary, require_root, require_tool};

use crate::{attach_to, attached, build, one_round, ready, run, suspend};

pub fn plugin() -> Program {
    build("plugin.c")
        .flags(["-O2", "-shared", "-fPIC"])
        .named("libplugin.so")
        .compile()
}

#[test]
fn the_bug_is_found_at_any_point_in_a_process_life() {
    require_root!();
    for build in build("lives.c").matrix() {
        let program = build.compile();
        for how in ["fork", "orphan", "exec", "close", "crash"] {
            run("update")
                .program(&program)
                .program(how)
                .run()
                .assert_violation("update");
        }
    }
}

/// The kernel takes such a process's probes away when another tracer leaves the same library, as
/// every other test does. So the program gets a C library of its own.
#[test]
fn a_process_is_checked_after_its_main_thread_has_exited() {
    require_root!();
    let own = tempfile::tempdir().unwrap();
    let found = Process::spawn(Command::new("gcc").arg("-print-file-name=libc.so.6")).finish();
    fs::copy(found.stdout.trim(), own.path().join("libc.so.6")).unwrap();
    let lives = build("lives.c").flag(format!("-Wl,-rpath,{}", own.path().display()));
    for build in lives.matrix() {
        let program = build.compile();
        let atomsan = run("update").stdin("\n").program(&program);
        atomsan
            .program("main-exits")
            .run()
            .assert_violation("update");
    }
    let program = lives.flag("-O2").compile();
    for links in ["multi", "single"] {
        let target = ready(program.command().arg("main-exits"));
        let atomsan = attach_to(target.pid(), "update").env("ATOMSAN_LINKS", links);
        one_round(target, atomsan).assert_violation("update");
    }
}

#[test]
fn thousands_of_short_threads_leave_no_trace() {
    require_root!();
    let outcome = run("update")
        .program(build("lives.c").compile().path())
        .program("churn")
        .run();
    assert_eq!(outcome.assert_violation("update").violations().len(), 1);
}

#[test]
fn attaching_inside_a_transaction_and_a_critical_section_is_normal() {
    require_root!();
    let program = build("lives.c").compile();
    let target = ready(program.command().arg("halfway"));
    let atomsan = attach_to(target.pid(), "halfway").args(["--atomic", "update"]);
    assert_eq!(one_round(target, atomsan).blamed(), ["update"]);
}

#[test]
fn every_child_of_a_wrapper_is_checked() {
    require_root!();
    let (bank, lives) = (
        build("bank.c").compile(),
        build("lives.c").flag("-static").compile(),
    );
    let wrapped = |atomsan: Atomsan| {
        let script = r#""$0" & /bin/true; "$0"; wait; exec "$1""#;
        atomsan
            .program_args(["sh", "-c", script])
            .program_args([&bank, &lives])
            .run()
    };
    let outcome = wrapped(run("withdraw").args(["--atomic", "update"]));
    assert_eq!(outcome.blamed(), ["withdraw", "update"], "{outcome}");
    assert_eq!(outcome.violations()[0]["count"], 2);
    wrapped(run("withdrw")).assert_error("did you mean: withdraw");
}

#[test]
fn a_library_is_probed_before_its_first_call() {
    require_root!();
    let plugin = plugin();
    for build in build("loader.c").matrix() {
        let loader = build.compile();
        run("plugin_update")
            .program_args([&loader, &plugin])
            .run()
            .assert_violation("plugin_update");
        let target = ready(loader.command().arg(&plugin).arg("wait"));
        let atomsan = attach_to(target.pid(), "plugin_update").arg("--ptrace");
        one_round(target, atomsan).assert_violation("plugin_update");
    }
}

#[test]
fn without_ptrace_a_library_is_probed_late_and_that_is_said() {
    require_root!();
    let (plugin, loader) = (plugin(), build("loader.c").compile());
    // Only the second pattern matches before the library is there.
    for pattern in ["plugin_update", "*_update"] {
        let mut target = ready(loader.command().arg(&plugin).arg("wait"));
        let mut atomsan = attached(attach_to(target.pid(), pattern));
        let status = fs::read_to_string(format!("/proc/{}/status", target.pid())).unwrap();
        assert!(status.contains("TracerPid:\t0\n"), "{status}");
        atomsan.wait_until("a violation", |atomsan| {
            target.send("\n");
            atomsan.stderr().contains("`plugin_update` is not atomic")
        });
        target.finish().assert_code(0);
        let outcome = atomsan.finish();
        outcome
            .assert_violation("plugin_update")
            .assert_says("first calls may have been missed");
    }
}

#[test]
fn a_librarys_variable_is_watched_only_where_it_has_moved_to() {
    require_root!();
    let plugin = plugin();
    let program = build("linked.c").flag(&plugin).compile();
    let atomsan = run("plugin_update").args(["--watch", "plugin_counts"]);
    atomsan
        .stdin("\n")
        .program(&program)
        .run()
        .assert_violation("plugin_update");
}

#[test]
fn files_may_be_deleted_or_replaced() {
    require_root!();
    let plugin = plugin();
    let program = build("linked.c").flag(&plugin).compile();
    let target = ready(&mut program.command());
    fs::remove_file(program.path()).unwrap();
    fs::remove_file(plugin.path()).unwrap();
    fs::copy("/bin/true", plugin.path()).unwrap();
    let atomsan = attach_to(target.pid(), "plugin_update");
    one_round(target, atomsan)
        .assert_violation("plugin_update")
        .assert_says("plugin.c:");
}

#[test]
fn locks_may_live_in_libpthread() {
    require_root!();
    let library = build("old_libpthread.c").flags(["-O2", "-shared", "-fPIC", "-w"]);
    let library = library.named("libpthread-2.31.so").compile();
    let program = build("bank.c").flag(&library).compile();
    run("withdraw")
        .program(&program)
        .run()
        .assert_violation("withdraw");
}

#[test]
fn a_program_under_address_sanitizer_keeps_its_leak_check() {
    require_root!();
    let program = build("bank.c")
        .flags(["-DFIXED", "-fsanitize=address"])
        .compile();
    run("withdraw").program(&program).run().assert_clean();
}

const UNSHARE: [&str; 5] = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"];

#[test]
fn the_target_may_have_namespaces_of_its_own() {
    require_root!();
    require_tool!("unshare");
    let program = build("bank.c").compile();
    // The executable is on a file system that only the target can see.
    let script = r#"mkdir "$0.d" && mount -t tmpfs none "$0.d" && cp "$0" "$0.d/bank" && exec "$0.d/bank" wait"#;
    let target = ready(
        Command::new(UNSHARE[0])
            .args(&UNSHARE[1..])
            .args(["sh", "-c", script])
            .arg(&program),
    );
    let children =
        fs::read_to_string(format!("/proc/{0}/task/{0}/children", target.pid())).unwrap();
    let atomsan = attach_to(children.trim().parse().unwrap(), "withdraw");
    one_round(target, atomsan)
        .assert_violation("withdraw")
        .assert_says("bank.c:");
    run("withdraw")
        .program_args(UNSHARE)
        .program(&program)
        .run()
        .assert_violation("withdraw");
}

#[test]
fn atomsan_may_be_inside_a_pid_namespace() {
    require_root!();
    require_tool!("unshare");
    let program = build("bank.c").compile();
    let inside = |launcher| {
        Atomsan::through(launcher, "run")
            .args(["--atomic", "withdraw"])
            .program(&program)
            .run()
    };
    inside(&UNSHARE).assert_violation("withdraw");
    inside(&UNSHARE[..4]).assert_error("--mount-proc");

    let script = r#"cd "${1%/*}"; mkfifo in out; "$1" wait <in >out & exec 3>in 4<out; read ready <&4
        "$0" attach --pid $! --atomic withdraw 2>&1 3>&- | { read attached; echo >&3; exec 3>&-; cat; } & exec 3>&-; wait"#;
    let mut command = Command::new(UNSHARE[0]);
    command
        .args(&UNSHARE[1..])
        .args(["bash", "-c", script])
        .arg(binary())
        .arg(&program);
    atomsan_tests::Process::spawn(&mut command)
        .finish()
        .assert_says("`withdraw` is not atomic");
}

#[test]
fn another_process_of_the_same_program_is_not_probed() {
    require_root!();
    let program = build("bank.c").compile();
    let [target, mut bystander] = [(); 2].map(|()| ready(program.command().arg("wait")));
    let atomsan = attached(attach_to(target.pid(), "withdraw"));
    bystander.send("\n");
    bystander.wait_for_stdout("balance");
    let maps = fs::read_to_string(format!("/proc/{}/maps", bystander.pid())).unwrap();
    assert!(!maps.contains("[uprobes]"), "{maps}");
    target.finish();
    assert_eq!(
        atomsan.finish().assert_code(0).report()["coverage"][0]["runs"],
        0
    );
}

#[test]
fn the_links_of_older_kernels_work_too() {
    require_root!();
    let program = build("bank.c").flag("-O2").compile();
    run("withdraw")
        .env("ATOMSAN_LINKS", "single")
        .program(&program)
        .run()
        .assert_violation("withdraw");
}

#[test]
fn an_attached_process_is_probed_again_after_exec() {
    require_root!();
    let program = build("lives.c").compile();
    let mut target = ready(program.command().arg("exec-later"));
    let mut atomsan = attached(attach_to(target.pid(), "update"));
    // The old probes still fire in the new program, at addresses that atomsan does not know yet.
    suspend(&mut atomsan);
    target.send("\n\n");
    target.wait_until("a round", |it| it.stdout().matches("ready").count() == 3);
    atomsan.signal(libc::SIGCONT);
    atomsan.wait_until("a violation", |atomsan| {
        target.send("\n");
        atomsan.stderr().contains("lives.c:")
    });
    target.finish().assert_code(0);
    assert_eq!(
        atomsan
            .finish()
            .assert_violation("update")
            .violations()
            .len(),
        1
    );
}

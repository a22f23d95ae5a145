//! Where the tracer cannot see, it says why, and never `serializable`.

use std::path::{Path, PathBuf};
use std::process::Command;

use atomsan_tests::{Process, repository, require_root, require_tool};

use crate::{attach_to, attached, build, one_round, ready, run};

fn succeed(command: &mut Command) {
    Process::spawn(command).finish().assert_code(0);
}

#[test]
fn a_library_that_overlayfs_copied_up_is_refused() {
    require_root!();
    require_tool!("unshare");
    let program = build("bank.c").compile();
    let script = r#"cd "${0%/*}" && mkdir -p layers && mount -t tmpfs none layers && cd layers &&
        mkdir lower upper work merged && cp "$(gcc -print-file-name=libc.so.6)" lower &&
        mount -t overlay none -o lowerdir=lower,upperdir=upper,workdir=work merged &&
        LD_LIBRARY_PATH=$PWD/merged exec "$0" wait"#;
    let start = || {
        ready(
            Command::new("unshare")
                .args(["--mount", "sh", "-c", script])
                .arg(&program),
        )
    };
    let untouched = start();
    let atomsan = attach_to(untouched.pid(), "withdraw");
    one_round(untouched, atomsan).assert_violation("withdraw");

    let target = start();
    succeed(Command::new("touch").arg(format!("/proc/{}/cwd/merged/libc.so.6", target.pid())));
    attach_to(target.pid(), "withdraw")
        .run()
        .assert_error("overlayfs copied it up");
}

fn with_musl(source: &str, flags: &[&str], directory: &Path) -> PathBuf {
    let (programs, output) = (repository("tests/programs"), directory.join("program"));
    let mut compiler = Command::new("musl-gcc");
    compiler
        .args(["-g", "-O2", "-I"])
        .arg(&programs)
        .arg(programs.join("tracer").join(source));
    succeed(compiler.args(flags).arg("-o").arg(&output));
    output
}

#[test]
fn under_musl_the_bug_is_found_and_a_clean_run_is_incomplete() {
    require_root!();
    require_tool!("musl-gcc");
    let directory = tempfile::tempdir().unwrap();
    // On Alpine the library has the dynamic linker's name; on Debian that is a link to libc.so.
    let alpine = directory.path().join("ld-musl-x86_64.so.1");
    std::fs::copy("/lib/ld-musl-x86_64.so.1", &alpine).unwrap();
    let alpine = format!("-Wl,--dynamic-linker={}", alpine.display());
    for linking in ["-pie", "-static", &alpine] {
        let check = |source, flag, atomic| {
            run(atomic)
                .program(with_musl(source, &[linking, flag], directory.path()))
                .run()
        };
        check("bank.c", "-DBUGGY", "withdraw").assert_violation("withdraw");
        for clean in [
            check("bank.c", "-DFIXED", "withdraw"),
            check("waiting.c", "-w", "await"),
            check("contended.c", "-w", "two_phase"),
        ] {
            clean.assert_incomplete().assert_says("is not glibc");
        }
    }
}

#[test]
fn a_c_library_whose_locks_are_not_found_is_named() {
    require_root!();
    let marked = [
        "-static",
        "-include",
        "atomsan.h",
        "-Dnoipa=noipa,ms_hook_prologue",
    ];
    let check = |build: atomsan_tests::Build| {
        atomsan_tests::Atomsan::new("run")
            .program(build.compile().path())
            .run()
    };
    check(build("bank.c").flags(marked)).assert_violation("withdraw");
    check(build("bank.c").flags(marked).flag("-s"))
        .assert_incomplete()
        .assert_says("no lock function was found, because bank is static and stripped");
}

#[test]
fn go_functions_are_refused() {
    require_root!();
    require_tool!("go");
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("goroutine");
    let mut go = Command::new("go");
    go.args(["build", "-o"])
        .arg(&program)
        .arg(repository("tests/programs/tracer/goroutine.go"));
    succeed(go.env("GOCACHE", directory.path().join("cache")));
    for pattern in ["main.update", "*"] {
        run(pattern)
            .program(&program)
            .run()
            .assert_error("the Go functions of goroutine");
    }
}

#[test]
fn a_star_does_not_pass_a_stripped_program() {
    require_root!();
    let stripped = "is stripped, so `*` cannot find its functions";
    let shell = ready(Command::new("bash").args(["-c", "echo ready; read line"]));
    attach_to(shell.pid(), "*").run().assert_error(stripped);
    run("*")
        .program_args(["bash", "-c", ":"])
        .run()
        .assert_error(stripped);
    let exporting = build("bank.c")
        .flags(["-s", "-Wl,--export-dynamic-symbol=drain"])
        .compile();
    run("*")
        .program(&exporting)
        .run()
        .assert_incomplete()
        .assert_says(stripped);
    run("drain").program(&exporting).run().assert_clean();
}

#[test]
fn a_child_that_attach_does_not_check_is_said() {
    require_root!();
    let program = build("forking.c").compile();
    for how in ["early", "fork", "clone", "spawn"] {
        let mut target = ready(program.command().arg(how));
        let mut atomsan = attached(attach_to(target.pid(), "update"));
        target.send("\n");
        target.wait_until("one round", |it| it.stdout().matches("ready").count() == 2);
        atomsan.signal(libc::SIGINT);
        match how {
            "spawn" => atomsan.finish().assert_code(0),
            _ => atomsan
                .finish()
                .assert_incomplete()
                .assert_says("children were not checked"),
        };
    }
    run("update")
        .stdin("\n")
        .program(&program)
        .program("fork")
        .run()
        .assert_violation("update");
}

#[test]
fn a_library_that_ran_unseen_is_never_passed() {
    require_root!();
    let (plugin, loader) = (crate::processes::plugin(), build("loader.c").compile());
    let mut target = ready(loader.command().arg(&plugin).arg("wait"));
    let mut atomsan = attached(attach_to(target.pid(), "*_update"));
    crate::suspend(&mut atomsan);
    target.send("\n");
    target.finish().assert_code(0);
    atomsan.signal(libc::SIGCONT);
    atomsan
        .finish()
        .assert_incomplete()
        .assert_says("changed its libraries");
}

#[test]
fn the_summary_leads_with_the_death_of_the_target() {
    require_root!();
    let program = build("bank.c").flag("-DFIXED").compile();
    let mut target = ready(program.command().arg("wait"));
    let mut atomsan = attached(attach_to(target.pid(), "withdraw"));
    // The target is reaped before atomsan looks, which is the harder case.
    crate::suspend(&mut atomsan);
    let died = format!(
        "atomsan: process {} (bank) died while atomsan was attached",
        target.pid()
    );
    target.signal(libc::SIGKILL);
    target.finish();
    atomsan.signal(libc::SIGCONT);
    let outcome = atomsan.finish();
    let mut lines = outcome.assert_incomplete().stderr.lines();
    let first = lines.find(|line| line.starts_with("atomsan:")).unwrap();
    assert!(first.starts_with(&died), "{outcome}");
}

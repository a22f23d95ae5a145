//! A program that copies its own code copies the breakpoints in it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use atomsan_tests::{Process, Program, require_root};

use crate::{attach_to, attached, build, ready, run};

const COPIED: &str = "runs a copy of the code of copying";

fn copying() -> Program {
    build("copying.c").flag("-O2").compile()
}

/// Lets a waiting target copy its code, and returns the address of the copy.
fn copy(target: &mut Process) -> u64 {
    target.send("\n");
    target.wait_until("the copy", |it| it.stdout().matches("ready").count() == 2);
    let stdout = target.stdout();
    let address = stdout
        .lines()
        .find_map(|line| line.strip_prefix("copied to 0x"));
    u64::from_str_radix(address.unwrap(), 16).unwrap()
}

#[test]
fn under_run_the_program_survives_any_copy() {
    require_root!();
    for build in build("copying.c").matrix() {
        let program = build.compile();
        for how in ["mremap", "mmap", "elsewhere", "fork"] {
            let outcome = run("update").program(&program).program(how).run();
            outcome
                .assert_incomplete()
                .assert_says("result 7")
                .assert_says(COPIED);
        }
    }
}

#[test]
fn the_programs_own_breakpoint_is_still_its_own() {
    require_root!();
    let outcome = run("update")
        .program(copying().path())
        .program("trap")
        .run();
    outcome
        .assert_clean()
        .assert_says("own trap 5")
        .assert_says("result 7");
}

#[test]
fn attach_refuses_code_that_was_copied_before() {
    require_root!();
    let program = copying();
    let target = ready(program.command().arg("mmap"));
    attach_to(target.pid(), "update").run().assert_error(COPIED);
    target.finish().assert_says("result 7");
}

#[test]
fn attach_takes_its_breakpoints_out_of_a_copy() {
    require_root!();
    let program = copying();
    let mut target = ready(program.command().args(["mremap", "later"]));
    let atomsan = attached(attach_to(target.pid(), "update"));
    let address = copy(&mut target);
    let memory = File::open(format!("/proc/{}/mem", target.pid())).unwrap();
    let file = std::fs::read(program.path()).unwrap();
    target.wait_until("the repair", |_| {
        let mut page = [0; 4096];
        memory.read_exact_at(&mut page, address).unwrap();
        file.chunks(page.len()).any(|original| original == page)
    });
    target.finish().assert_code(0).assert_says("result 7");
    atomsan.finish().assert_incomplete().assert_says(COPIED);
}

#[test]
fn with_ptrace_attach_catches_a_copy_that_it_could_not_have_found() {
    require_root!();
    let program = copying();
    for ptrace in [true, false] {
        let mut target = ready(program.command().args(["elsewhere", "later"]));
        let atomsan =
            attached(attach_to(target.pid(), "update").args(ptrace.then_some("--ptrace")));
        copy(&mut target);
        assert_eq!(target.finish().status.success(), ptrace);
        let cause = if ptrace {
            COPIED
        } else {
            "died while atomsan was attached"
        };
        atomsan.finish().assert_incomplete().assert_says(cause);
    }
}

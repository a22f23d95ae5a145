//! The runtime must not break programs, nor be misled by the unusual things they do.

use atomsan_tests::{Atomsan, Build, Compiler, Process, require_tool};

const ESCAPES: [&str; 12] = [
    "vfork",
    "throw",
    "throw-through-c",
    "throw-through-once",
    "longjmp",
    "_longjmp",
    "siglongjmp",
    "handler",
    "handler-on-own-stack",
    "swapcontext",
    "pthread_exit",
    "cancel",
];

#[test]
fn a_transaction_ends_however_its_function_is_left() {
    for compiler in Compiler::all() {
        let c_part = Build::new("runtime/through_c.c")
            .compiler(compiler)
            .flag("-c")
            .instrumented()
            .compile();
        for flags in [&["-O0"][..], &["-O2", "-D_FORTIFY_SOURCE=2"]] {
            let program = Build::new("runtime/escapes.cpp")
                .compiler(compiler)
                .flags(flags)
                .flag(&c_part)
                .instrumented()
                .compile();
            for escape in ESCAPES {
                let config = "atomic = ['abandoned', 'call_through_c', 'later']";
                let outcome = Atomsan::new("run")
                    .config(config)
                    .program(&program)
                    .program_args([escape])
                    .run();
                assert_eq!(outcome.blamed(), ["later"], "{outcome}");
            }
        }
    }
}

#[test]
fn forks_signals_destructors_and_crowds_of_threads_and_locks_work() {
    for compiler in Compiler::all() {
        let program = Build::new("runtime/survival.cpp")
            .compiler(compiler)
            .flags(["-O1", "-std=c++17"])
            .instrumented()
            .compile();
        let cases = program.spawn().finish().stdout;
        assert_eq!(cases.lines().count(), 8);
        for case in cases.lines() {
            let run = |atomic: &str| {
                Atomsan::new("run")
                    .args(["--atomic", atomic])
                    .program(&program)
                    .program_args([case])
                    .run()
            };
            run("update*").assert_clean().assert_says("survived");
            // With `main` atomic, all that ever happens stays live.
            let outcome = run("*");
            outcome.assert_says("survived");
            assert!(matches!(outcome.status.code(), Some(0 | 66)), "{outcome}");
        }
    }
}

#[test]
fn a_reused_stack_has_no_past() {
    let program = Build::new("runtime/stacks.c").instrumented().compile();
    Atomsan::new("run")
        .args(["--atomic", "visit_both"])
        .program(&program)
        .run()
        .assert_clean();
}

#[test]
fn a_replaced_malloc_is_used_and_its_lock_is_no_conflict() {
    for build in Build::new("runtime/allocator.c").instrumented().matrix() {
        let program = build.compile();
        let outcome = Atomsan::new("run")
            .args(["--atomic", "*_twice"])
            .program(&program)
            .run();
        assert_eq!(outcome.blamed(), ["read_twice"], "{outcome}");
    }
}

#[test]
fn any_layout_of_the_address_space_works() {
    require_tool!("setarch");
    for flags in [&["-no-pie"][..], &["-fPIE", "-pie"]] {
        let program = Build::new("runtime/session.c")
            .flags(flags)
            .instrumented()
            .compile();
        for layout in [
            &["setarch", "--addr-no-randomize"][..],
            &["setarch", "--addr-compat-layout"],
            &["prlimit", "--stack=unlimited"],
        ] {
            let run = Atomsan::through(layout, "run").args(["--atomic", "print_status"]);
            run.program(&program).run().assert_violation("print_status");
        }
    }
}

#[test]
fn a_program_started_directly_exits_66_however_it_ends() {
    let program = Build::new("runtime/endings.c").instrumented().compile();
    for ending in [
        "return",
        "pthread_exit",
        "locked-stream",
        "quick_exit",
        "_exit",
    ] {
        let mut command = program.command();
        command
            .arg(ending)
            .env("ATOMSAN_OPTIONS", "atomic=read_twice");
        let outcome = Process::spawn(&mut command).finish();
        outcome
            .assert_code(66)
            .assert_says("`read_twice` is not atomic");
        let runs_destructors = !matches!(ending, "quick_exit" | "_exit");
        assert_eq!(
            outcome.stdout.contains("goodbye"),
            runs_destructors,
            "{outcome}"
        );
    }
}

#[test]
fn a_violation_is_reported_while_the_program_hangs() {
    let program = Build::new("runtime/endings.c").instrumented().compile();
    let run = Atomsan::new("run").args(["--atomic", "read_twice"]);
    let mut process = run.program(&program).program_args(["hang"]).spawn();
    process.wait_for_stderr("`read_twice` is not atomic");
    process.signal(libc::SIGTERM);
    process.finish().assert_violation("read_twice");
}

#[test]
fn a_thread_is_checked_until_it_is_cancelled_asynchronously() {
    let program = Build::new("runtime/endings.c").instrumented().compile();
    let run = Atomsan::new("run").args(["--atomic", "fill_table"]);
    let outcome = run.program(&program).program_args(["cancel"]).run();
    outcome.assert_clean();
    assert_ne!(outcome.report()["coverage"][0]["runs"], 0, "{outcome}");
}

#[test]
fn mlockall_locks_the_programs_memory_and_not_the_runtimes() {
    let program = Build::new("runtime/confined.c").instrumented().compile();
    for how in ["function", "syscall", "over-the-limit"] {
        let dormant = Process::spawn(program.command().arg(how)).finish();
        dormant.assert_code(0).assert_says("survived");
        let run = Atomsan::new("run").args(["--atomic", "read_twice"]);
        let outcome = run.program(&program).program_args([how]).run();
        outcome
            .assert_violation("read_twice")
            .assert_says("survived");
    }
}

#[test]
fn losing_membarrier_ends_the_check_and_not_the_program() {
    let program = Build::new("runtime/confined.c").instrumented().compile();
    let run = Atomsan::new("run").args(["--atomic", "read_twice"]);
    let outcome = run.program(&program).program_args(["seccomp"]).run();
    outcome
        .assert_incomplete()
        .assert_says("membarrier")
        .assert_says("survived");
}

#[test]
fn a_child_that_cannot_be_checked_runs_all_the_same() {
    let program = Build::new("runtime/endings.c").instrumented().compile();
    let run = Atomsan::new("run").args(["--atomic", "fill_table"]);
    let outcome = run.program(&program).program_args(["no-descriptors"]).run();
    outcome.assert_incomplete().assert_says("the child ran");
}

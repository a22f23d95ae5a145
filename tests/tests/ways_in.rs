//! The ways in which an instrumented process and atomsan meet.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use atomsan_tests::{
    Atomsan, Build, Compiler, Outcome, Process, Program, binary, require_root, require_tool,
};

const AS_NOBODY: [&str; 4] = [
    "setpriv",
    "--reuid=65534",
    "--regid=65534",
    "--clear-groups",
];

fn account() -> Build {
    Build::new("building/account.c").flag("-O1").instrumented()
}

fn with_libtsan() -> Build {
    Build::new("building/account.c").flag("-fsanitize=thread")
}

fn run() -> Atomsan {
    Atomsan::new("run").args(["--atomic", "withdraw"])
}

fn directly(program: &Program, options: &str, arguments: &[&str]) -> Outcome {
    let mut command = program.command();
    command
        .args(arguments)
        .env("ATOMSAN_OPTIONS", options)
        .current_dir(program.directory());
    Process::spawn(&mut command).finish()
}

fn attach(server: &Process) -> Atomsan {
    Atomsan::new("attach").args(["--pid", &server.pid().to_string(), "--atomic", "withdraw"])
}

fn attached(server: &Process) -> Process {
    let mut atomsan = attach(server).spawn();
    atomsan.wait_for_stderr("attached");
    atomsan
}

fn start(mut command: Command) -> Process {
    let mut server = Process::spawn(&mut command);
    server.wait_for_stdout("ready");
    server
}

fn serve_one_request(server: &mut Process) {
    let served = server.stdout().matches("balance").count();
    server.send("\n");
    server.wait_until("a reply", |server| {
        server.stdout().matches("balance").count() > served
    });
}

fn open_to_all(program: &Program) {
    fs::set_permissions(program.directory(), Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn passes_on_the_programs_failure_only_if_nothing_was_found() {
    let fixed = account().flag("-DFIXED").compile();
    run().program(&fixed).program("3").run().assert_code(3);
    let buggy = account().compile();
    for ending in ["3", "abort"] {
        run()
            .program(&buggy)
            .program(ending)
            .run()
            .assert_violation("withdraw");
    }
}

#[test]
fn halts_the_program_at_the_first_violation() {
    let program = account().compile();
    let outcome = run().arg("--halt-on-first").program(&program).run();
    outcome
        .assert_violation("withdraw")
        .assert_silent_on("finished");
}

#[test]
fn counts_repeats_within_and_across_processes() {
    let server = account().flag("-DSERVER").compile();
    let script = r#"printf '\n\n\n' | "$0"; printf '\n\n' | "$0""#;
    let outcome = run()
        .program_args(["sh", "-c", script])
        .program(&server)
        .run();
    assert_eq!(
        outcome.assert_violation("withdraw").violations()[0]["count"],
        5,
        "{outcome}"
    );
    assert_eq!(outcome.report()["coverage"][0]["runs"], 5, "{outcome}");
}

#[test]
fn replay_agrees_with_the_live_report() {
    for (build, status) in [(account(), 66), (account().flag("-DFIXED"), 0)] {
        let program = build.compile();
        let recording = program.directory().join("recording");
        let live = run()
            .arg("--record")
            .arg(&recording)
            .program(&program)
            .run();
        fs::remove_file(program.path()).unwrap();
        let replay = Atomsan::new("check").arg(&recording).run();
        let fingerprints = |outcome: &Outcome| -> Vec<_> {
            let violations = outcome.assert_code(status).violations().iter();
            violations
                .map(|it| (it["fingerprint"].clone(), it["count"].clone()))
                .collect()
        };
        assert_eq!(
            fingerprints(&live),
            fingerprints(&replay),
            "{live}\n{replay}"
        );
    }
}

#[test]
fn a_program_linked_to_libtsan_needs_no_rebuild() {
    let buggy = with_libtsan().compile();
    run()
        .program(&buggy)
        .run()
        .assert_violation("withdraw")
        .assert_says("account.c:14");
    run()
        .program("env")
        .program(&buggy)
        .run()
        .assert_violation("withdraw");
    let fixed = with_libtsan().flag("-DFIXED").compile();
    run().program(&fixed).run().assert_clean();
}

#[test]
fn an_rpath_to_the_real_libtsan_does_not_win() {
    let asked = Process::spawn(Command::new("gcc").arg("-print-file-name=libtsan.so")).finish();
    let library = fs::canonicalize(asked.stdout.trim()).unwrap();
    let rpath = format!(
        "-Wl,--disable-new-dtags,-rpath,{}",
        library.parent().unwrap().display()
    );
    let program = with_libtsan().flag(rpath).compile();
    run().program(&program).run().assert_violation("withdraw");
}

#[test]
fn a_runtime_that_cannot_be_replaced_is_an_error() {
    for compiler in Compiler::all() {
        let flag = (compiler == Compiler::Gcc).then_some("-static-libtsan");
        let program = with_libtsan().compiler(compiler).flags(flag).compile();
        run()
            .program(&program)
            .run()
            .assert_error("link it with `atomsan cc`");
    }
}

#[test]
fn a_program_that_never_registers_is_an_error() {
    let library = account()
        .flags(["-DLIBRARY", "-shared", "-fPIC"])
        .named("libgone.so")
        .compile();
    let program = Build::new("building/caller.c")
        .instrumented()
        .flag(&library)
        .compile();
    drop(library);
    run()
        .program(&program)
        .run()
        .assert_error("nothing was checked");
}

#[test]
fn a_typo_under_a_runner_is_compared_with_the_programs_names() {
    let program = account().compile();
    let outcome = Atomsan::new("run")
        .args(["--atomic", "withdarw"])
        .program("env")
        .program(&program)
        .run();
    outcome
        .assert_error("matches no function in account")
        .assert_says("did you mean: withdraw")
        .assert_silent_on("stripped");
}

#[test]
fn a_program_in_other_namespaces_is_checked_and_named() {
    require_root!();
    require_tool!("unshare");
    let program = account().compile();
    let script = r#"mount -t tmpfs none /mnt && cp "$0" /mnt/hidden && /mnt/hidden"#;
    let isolated = ["unshare", "--mount", "--pid", "--fork", "sh", "-c", script];
    run()
        .program_args(isolated)
        .program(&program)
        .run()
        .assert_violation("withdraw")
        .assert_says("account.c:14");
}

#[test]
fn a_forked_child_reports_for_itself() {
    let program = Build::new("building/forking.c").instrumented().compile();
    run().program(&program).run().assert_violation("withdraw");
    let outcome = directly(&program, "atomic=withdraw:output=report.json", &[]);
    outcome
        .assert_says("`withdraw` is not atomic")
        .assert_says("the child exited with 66");
    let files = fs::read_dir(program.directory()).unwrap().flatten();
    assert_eq!(
        files
            .filter(|file| file.file_name().to_string_lossy().starts_with("report"))
            .count(),
        2
    );
}

#[test]
fn a_child_is_checked_though_its_parent_ends_at_once() {
    let program = Build::new("building/wandering.c").instrumented().compile();
    for _ in 0..10 {
        let outcome = run().program(&program).program("daemon").run();
        outcome.assert_violation("withdraw");
    }
}

#[test]
fn a_child_runs_after_its_parent_left_the_directory_and_cleared_the_environment() {
    let program = Build::new("building/wandering.c").instrumented().compile();
    fs::write(
        program.directory().join("own.toml"),
        "atomic = ['withdraw']",
    )
    .unwrap();
    for (start, status) in [(program.directory(), 66), ("/".as_ref(), 67)] {
        let mut command = program.command();
        command.arg("fork").current_dir(program.directory());
        command
            .env("ATOMSAN_OPTIONS", "config=own.toml")
            .env("PWD", start);
        let outcome = Process::spawn(&mut command).finish();
        outcome.assert_says(&format!("the child exited with {status}"));
    }
}

#[test]
fn attaching_refuses_at_once_what_only_a_child_could_match() {
    let program = Build::new("building/shell.c").instrumented().compile();
    let server = start(program.command());
    attach(&server).run().assert_error("matches no function");
}

#[test]
fn under_sudo_the_invoking_user_reaches_the_runtime() {
    require_root!();
    for program in [account().compile(), with_libtsan().compile()] {
        open_to_all(&program);
        let sudo = run().env("SUDO_UID", "65534").env("SUDO_GID", "65534");
        sudo.program(&program).run().assert_violation("withdraw");
    }
}

#[test]
fn options_in_the_environment_report_and_exit_66() {
    let (buggy, fixed) = (account().compile(), account().flag("-DFIXED").compile());
    fs::write(
        buggy.directory().join("atomsan.toml"),
        "atomic = ['withdraw']",
    )
    .unwrap();
    let outcome = directly(&buggy, "config=atomsan.toml:output=report.json", &[]);
    outcome
        .assert_code(66)
        .assert_says("`withdraw` is not atomic");
    assert_eq!(outcome.stdout, "finished\n");
    let report = fs::read_to_string(buggy.directory().join("report.json")).unwrap();
    assert!(report.contains("\"violation\""), "{report}");

    directly(&buggy, "atomic=withdraw", &["abort"]).assert_says("`withdraw` is not atomic");
    directly(&buggy, "atomic=withdraw halt_on_first=1", &[])
        .assert_code(66)
        .assert_silent_on("finished");
    directly(&fixed, "atomic=withdraw", &[]).assert_code(0);
    directly(&fixed, "atomic=withdraw", &["3"]).assert_code(3);
}

#[test]
fn bad_options_in_the_environment_stop_the_program_before_main() {
    let program = account().compile();
    for (options, message) in [
        ("confg=a.toml", "unknown key `confg`"),
        ("config=missing.toml", "cannot read the config missing.toml"),
        ("atomic=withdarw", "did you mean: withdraw"),
        ("mode=blame", "no atomic block"),
    ] {
        directly(&program, options, &[])
            .assert_error(message)
            .assert_silent_on("finished");
    }
}

#[test]
fn without_options_the_program_runs_as_if_uninstrumented() {
    let outcome = account().compile().spawn().finish();
    assert_eq!(
        (&*outcome.assert_code(0).stdout, &*outcome.stderr),
        ("finished\n", "")
    );
}

#[test]
fn attach_switches_checking_on_and_off_again() {
    let program = account().flag("-DSERVER").compile();
    let mut server = start(program.command());
    for requests in [2, 1] {
        serve_one_request(&mut server);
        let mut atomsan = attached(&server);
        (0..requests).for_each(|_| serve_one_request(&mut server));
        atomsan.signal(libc::SIGINT);
        let outcome = atomsan.finish();
        assert_eq!(
            outcome.assert_violation("withdraw").violations()[0]["count"],
            requests,
            "{outcome}"
        );
    }
    serve_one_request(&mut server);
    server.finish().assert_code(0).assert_says("balance 6");
}

#[test]
fn one_atomsan_at_a_time_and_its_death_harms_nothing() {
    let program = account().flag("-DSERVER").compile();
    let mut server = start(program.command());
    let mut first = attached(&server);
    attach(&server).run().assert_error("another atomsan");
    first.signal(libc::SIGKILL);
    first.finish();
    serve_one_request(&mut server);

    let next = attached(&server);
    serve_one_request(&mut server);
    server.finish().assert_code(0);
    next.finish().assert_violation("withdraw");
}

#[test]
fn attaching_to_a_correct_program_counts_what_it_checked() {
    let program = account().flags(["-DSERVER", "-DFIXED"]).compile();
    let mut server = start(program.command());
    let mut atomsan = attached(&server);
    serve_one_request(&mut server);
    atomsan.signal(libc::SIGINT);
    atomsan.finish().assert_clean();
}

#[test]
fn attach_refuses_the_real_thread_sanitizer() {
    let program = with_libtsan().flag("-DSERVER").compile();
    // That runtime cannot cope with every address that the kernel may choose.
    let mut command = Command::new("setarch");
    command.arg("-R").arg(&program);
    attach(&start(command))
        .run()
        .assert_error("ThreadSanitizer's own runtime");
}

#[test]
fn halting_only_detaches() {
    let program = account().flag("-DSERVER").compile();
    let mut server = start(program.command());
    let mut atomsan = attach(&server).arg("--halt-on-first").spawn();
    atomsan.wait_for_stderr("attached");
    serve_one_request(&mut server);
    atomsan.finish().assert_violation("withdraw");
    server.finish().assert_code(0);
}

#[test]
fn attach_needs_no_root_even_if_the_binary_is_deleted() {
    require_root!();
    require_tool!("setpriv");
    let program = account().flag("-DSERVER").compile();
    open_to_all(&program);
    let atomsan = program.directory().join("atomsan");
    fs::copy(binary(), &atomsan).unwrap();
    let as_nobody = |program| {
        let mut command = Command::new(AS_NOBODY[0]);
        command.args(&AS_NOBODY[1..]).arg(program);
        command
    };
    let mut server = start(as_nobody(program.path()));
    fs::remove_file(program.path()).unwrap();
    let arguments = [
        "attach",
        "--pid",
        &server.pid().to_string(),
        "--atomic",
        "withdraw",
    ];
    let mut atomsan = Process::spawn(as_nobody(&atomsan).args(arguments));
    atomsan.wait_for_stderr("attached");
    serve_one_request(&mut server);
    server.finish().assert_code(0);
    atomsan.finish().assert_code(66).assert_says("account.c:14");
}

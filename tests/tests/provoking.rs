//! What `--provoke` reaches, and the evidence that it gives when the program fails.

use std::fs;
use std::process::Command;

use atomsan_tests::{
    Atomsan, Build, Outcome, Package, Process, Program, require_root, require_tool,
};
use serde_json::Value;

/// A pause lasts for a time and a failure is confirmed by chance, so a loaded machine can spoil a try.
const TRIES: u32 = 8;

fn build(name: &str) -> Build {
    Build::new(format!("provoking/{name}.c"))
        .instrumented()
        .flag("-O0")
}

fn provoke(subcommand: &str, seed: u32) -> Atomsan {
    Atomsan::new(subcommand).args(["--provoke", "--seed", &seed.to_string()])
}

/// The first try whose first violation has `failure` evidence.
fn until_failure(command: impl Fn(u32) -> Atomsan) -> Outcome {
    let is_failure = |it: &Outcome| {
        it.violations()
            .first()
            .is_some_and(|it| it["evidence"] == "failure")
    };
    let mut tries = (1..TRIES).map(|seed| command(seed).run());
    let outcome = tries
        .find(is_failure)
        .unwrap_or_else(|| command(TRIES).run());
    assert!(is_failure(&outcome), "{outcome}");
    outcome
}

/// Blame rests on single runs, of which load can spoil one. So it must be right twice in three.
fn assert_infer_blames(function: &str, program: &Program) {
    let blames = |round: &u32| {
        let outcome = until_failure(|seed| provoke("infer", 100 * round + seed).program(program));
        println!("{outcome}");
        outcome.blamed()[0] == function
    };
    assert_eq!((0..3).filter(blames).take(2).count(), 2);
}

fn failed_in(violation: &Value) -> &Value {
    &violation["failure"]["stack"][0]["function"]
}

/// Each try is a single run, which has learned nothing from another.
fn assert_found_at_once(name: &str) {
    let run = |program: &Program, seed| {
        provoke("run", seed)
            .args(["--atomic", "book*"])
            .program(program)
            .run()
    };
    let buggy = build(name).compile();
    let found = (1..=TRIES).filter(|&seed| run(&buggy, seed).blamed() == ["book"]);
    assert_eq!(found.take(3).count(), 3, "of {TRIES} runs");
    run(&build(name).flag("-DFIXED").compile(), 1).assert_clean();
}

#[test]
fn a_private_constructor_does_not_use_up_the_rival() {
    assert_found_at_once("constructor");
}

#[test]
fn a_semaphore_consumer_is_still_paused() {
    assert_found_at_once("consumer");
}

#[test]
fn a_cold_site_is_tried_after_many_hot_ones() {
    assert_found_at_once("hot_sites");
}

#[test]
fn a_failure_comes_with_its_stack_and_a_command_that_repeats_it() {
    let program = build("asserts").compile();
    let outcome = until_failure(|seed| {
        provoke("run", seed)
            .args(["--atomic", "book"])
            .program(&program)
    });
    outcome.assert_violation("book");
    assert_eq!(outcome.stdout, "booked\n", "the repeats are silent");
    let violation = &outcome.violations()[0];
    assert_eq!(failed_in(violation), "audit", "{outcome}");
    assert!(
        violation["failure"]["status"]
            .to_string()
            .contains("SIGABRT")
    );

    let repeat = violation["failure"]["repeat"].as_str().unwrap();
    let shell = |line: &str| Process::spawn(Command::new("sh").args(["-c", line])).finish();
    let fails = |line: &str| shell(line).stderr.contains("Assertion");
    assert!((0..TRIES).any(|_| fails(repeat)), "{repeat}");
    let site = repeat
        .split(' ')
        .skip_while(|word| *word != "--pause")
        .nth(1)
        .unwrap();
    assert!((0..TRIES).any(|_| !fails(&repeat.replace(site, "none"))));
}

#[test]
fn the_stack_of_a_failure_in_rust_is_that_of_the_panic() {
    let Some(package) = Package::copy("provoking") else {
        return;
    };
    let outcome = until_failure(|seed| {
        let run = ["run", "--atomic", "seats::book", "--provoke", "--seed"];
        package.cargo().args(run).arg(seed.to_string())
    });
    let violation = &outcome.assert_violation("seats::book").violations()[0];
    let stack = violation["failure"]["stack"].as_array().unwrap();
    let mut functions = stack.iter().filter_map(|it| it["function"].as_str());
    let own = functions.find(|it| it.starts_with("seats::"));
    assert_eq!(own, Some("seats::audit"), "{outcome}");
}

#[test]
fn infer_puts_a_failure_first_and_does_not_call_its_run_clean() {
    let program = build("asserts").compile();
    let outcome = until_failure(|seed| provoke("infer", seed).program(&program));
    assert_eq!(outcome.blamed()[0], "book");
    outcome.assert_says("because of a pause in `book`");
}

#[test]
fn the_function_at_fault_is_found_in_a_program_that_often_fails_by_itself() {
    let program = build("fails_often").compile();
    assert_infer_blames("book", &program);
    // A turn is taken from a thread that a loaded machine leaves waiting for long.
    let control = |seed| {
        let run = provoke("run", seed).args(["--atomic", "book", "--pause", "none"]);
        run.program(&program).run().status.success()
    };
    assert_eq!((1..=TRIES).filter(|&seed| control(seed)).take(3).count(), 3);
}

#[test]
fn infer_pauses_between_the_calls_of_a_function_with_many_steps() {
    let program = build("many_steps").compile();
    assert_infer_blames("get_or_load", &program);
    let fixed = build("many_steps").flag("-DFIXED").compile();
    let outcome = provoke("infer", 1)
        .args(["--fail-on", "failure"])
        .program(&fixed)
        .run();
    outcome.assert_code(0);
}

#[test]
fn a_crash_is_reported_even_if_the_cycle_never_closes() {
    let program = build("dies_holding_lock").compile();
    let outcome = until_failure(|seed| {
        provoke("run", seed)
            .args(["--atomic", "replace"])
            .program(&program)
    });
    let violation = &outcome.assert_violation("replace").violations()[0];
    assert_eq!(failed_in(violation), "reader", "{outcome}");
    assert_eq!(
        violation["cycle"][0]["to"]["object"], "current",
        "{outcome}"
    );
}

#[test]
fn a_program_that_fails_anyway_blames_no_pause() {
    let program = build("asserts").compile();
    let outcome = provoke("infer", 1).program(&program).program("fail").run();
    outcome
        .assert_says("the program failed with")
        .assert_silent_on(": clean");
    assert!(
        outcome
            .violations()
            .iter()
            .all(|it| it["evidence"] != "failure")
    );
}

#[test]
fn attaching_with_nothing_named_hunts_in_an_instrumented_server() {
    let program = build("server").compile();
    let config = program.directory().join("atomsan.toml");
    let mut server = program.spawn();
    server.wait_for_stdout("ready");
    let pid = server.pid().to_string();
    let mut atomsan = provoke("attach", 1)
        .args(["--pid", &pid, "--write"])
        .arg(&config)
        .spawn();
    atomsan.wait_for_stderr("hunts");
    server.send("\n\n");
    server.wait_until("two replies", |it| {
        it.stdout().matches("ready").count() == 3
    });
    atomsan.signal(libc::SIGINT);
    assert_eq!(atomsan.finish().assert_code(66).blamed(), ["book"]);
    let written = fs::read_to_string(config).unwrap();
    let (atomic, not_atomic) = written.split_once("not_atomic = ").unwrap();
    assert!(
        atomic.contains("\"seats_left\"") && not_atomic.contains("\"book\""),
        "{written}"
    );
    server.finish().assert_code(0);
}

#[test]
fn attaching_finds_the_async_function_at_fault_in_a_server_that_cargo_built() {
    let Some(package) = Package::copy("infer") else {
        return;
    };
    let mut build = Command::new(atomsan_tests::binary());
    let target = package.path().join("target");
    build
        .args(["cargo", "build"])
        .current_dir(package.path())
        .env("CARGO_TARGET_DIR", &target);
    Process::spawn(&mut build).finish().assert_code(0);
    let program = target.join("x86_64-unknown-linux-gnu/debug/shop");
    let mut server = Process::spawn(Command::new(program).args(["serve", "sell"]));
    server.wait_for_stdout("ready");
    let pid = server.pid().to_string();
    let mut atomsan = provoke("attach", 1).args(["--pid", &pid]).spawn();
    atomsan.wait_for_stderr("hunts");
    server.send("\n");
    server.wait_until("a reply", |it| it.stdout().matches("ready").count() == 2);
    atomsan.signal(libc::SIGINT);
    let outcome = atomsan.finish();
    assert_eq!(
        outcome.assert_code(66).blamed(),
        ["shop::sell"],
        "{outcome}"
    );
    server.finish().assert_code(0);
}

#[test]
fn an_interpreter_that_starts_the_program_is_not_judged() {
    require_root!();
    require_tool!("python3");
    let program = build("server").compile();
    let load = "import subprocess, sys, threading\n\
        load = threading.Thread(target=lambda: subprocess.run(sys.argv[1:], input=b'\\n'))\n\
        load.start(); load.join()";
    let infer = Atomsan::new("infer").program_args(["python3", "-c", load]);
    let outcome = infer.program(&program).run();
    assert_eq!(outcome.blamed(), ["book"], "{outcome}");
    assert!(
        !outcome.report()["coverage"].to_string().contains("Py"),
        "{outcome}"
    );
}

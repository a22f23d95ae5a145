//! No output destroys an executable, an input, another output, or an old file for nothing.

use std::fs;
use std::os::unix::fs::symlink;

use atomsan_tests::{Atomsan, Build, Outcome, Process, Program};

const CONFIG: &str = "atomic = ['withdraw']\n";

/// A program with a violation, beside files that a command might be given.
fn setting() -> Program {
    let program = Build::new("building/account.c").instrumented().compile();
    let path = |name| program.directory().join(name);
    fs::write(path("config.toml"), CONFIG).unwrap();
    fs::write(path("rules"), "function:nothing\n").unwrap();
    fs::write(path("script"), "./account\n").unwrap();
    fs::write(path("old"), "an earlier recording").unwrap();
    fs::copy(path("account"), path("other")).unwrap();
    fs::hard_link(path("config.toml"), path("hard.json")).unwrap();
    symlink("account", path("soft.html")).unwrap();
    program
}

fn atomsan(program: &Program, line: &str) -> Outcome {
    let mut words = line.split(' ');
    let command = Atomsan::new(words.next().unwrap()).args(words);
    command.current_dir(program.directory()).run()
}

fn contents(program: &Program, name: &str) -> Vec<u8> {
    fs::read(program.directory().join(name)).unwrap()
}

#[test]
fn an_output_that_would_destroy_a_file_is_refused() {
    let program = setting();
    atomsan(
        &program,
        "run --atomic withdraw --output base.json -- ./account",
    )
    .assert_code(66);
    let files = [
        "account",
        "other",
        "config.toml",
        "rules",
        "script",
        "base.json",
    ];
    let before = files.map(|name| contents(&program, name));
    for (options, cause) in [
        ("run --record account", "an executable"),
        ("run --record other", "an executable"),
        ("run --output soft.html", "an executable"),
        ("run --output hard.json", "the config"),
        (
            "run --suppressions rules --record ./rules",
            "the suppressions",
        ),
        (
            "run --baseline base.json --record base.json",
            "the baseline",
        ),
        ("run --record script", "on the program's command line"),
        (
            "run --output new.json --record ./new.json",
            "also named by --output",
        ),
        ("infer --force --write other", "an executable"),
        (
            "infer --force --write script",
            "on the program's command line",
        ),
    ] {
        let line = format!("{options} --config config.toml -- sh script");
        atomsan(&program, &line).assert_error(&format!("which is {cause}"));
    }
    for (options, cause) in [
        ("record=account", "an executable"),
        ("output=hard.json", "the config"),
        ("record=script", "on the program's command line"),
    ] {
        let mut command = program.command();
        command.arg("script").current_dir(program.directory());
        command.env("ATOMSAN_OPTIONS", format!("config=config.toml:{options}"));
        Process::spawn(&mut command).finish().assert_error(cause);
    }
    assert!(files.map(|name| contents(&program, name)) == before);
}

#[test]
fn an_old_recording_stays_until_there_is_a_new_one() {
    let program = setting();
    for rest in [
        "--atomic withdraw -- ./missing",
        "--atomic withdarw -- ./account",
        "--atomic withdarw -- sh script",
    ] {
        atomsan(&program, &format!("run --record old {rest}")).assert_code(2);
        assert_eq!(contents(&program, "old"), b"an earlier recording", "{rest}");
    }
    atomsan(&program, "run --record old --atomic withdraw -- ./account").assert_code(66);
    atomsan(&program, "check old").assert_violation("withdraw");
}

#[test]
fn a_baseline_and_an_inferred_config_can_be_updated_in_place() {
    let program = setting();
    let run = |options| {
        atomsan(
            &program,
            &format!("run --atomic withdraw {options} -- ./account"),
        )
    };
    run("--output base.json").assert_code(66);
    for _ in 0..2 {
        run("--baseline base.json --output base.json").assert_clean();
    }
    let line = "infer --config config.toml --write config.toml --force -- ./account";
    atomsan(&program, line).assert_says("Wrote config.toml");
    assert_ne!(contents(&program, "config.toml"), CONFIG.as_bytes());
}

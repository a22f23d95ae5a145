//! `atomsan cargo` on a package with bugs over a mutex and an atomic, and their fixed twins.

use atomsan_tests::{Atomsan, Package};

fn cargo(package: &Package, line: &str) -> Atomsan {
    package.cargo().args(line.split(' '))
}

#[test]
fn finds_the_bugs_and_spares_their_twins() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    for profile in ["test", "release"] {
        let test = |filter| {
            cargo(
                &package,
                &format!("test --profile {profile} --atomic bank::Account::* {filter}"),
            )
            .run()
        };
        let outcome = test("buggy");
        outcome
            .assert_violation("bank::Account::withdraw")
            .assert_says("src/lib.rs:");
        outcome.assert_violation("<bank::Account as bank::Sell>::sell");
        test("fixed").assert_clean();
    }
}

#[test]
fn infer_builds_once_and_hunts_in_the_tests() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    let outcome = cargo(&package, "infer --tests --write atomsan.toml buggy").run();
    outcome.assert_violation("bank::Account::withdraw");
    assert_eq!(outcome.stderr.matches("Finished").count(), 1, "{outcome}");
    let config = std::fs::read_to_string(package.path().join("atomsan.toml")).unwrap();
    assert!(config.contains("bank::Account::withdraw"));
    let fixed = cargo(&package, "infer --tests fixed").run();
    assert!(
        !fixed.blamed().iter().any(|name| name.contains("Account")),
        "{fixed}"
    );
}

#[test]
fn nextest_runs_instrumented_tests() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    // No Debian package has it, so even CI may lack it.
    if atomsan_tests::which("cargo-nextest").is_none() {
        return eprintln!("SKIPPED: this test needs cargo-nextest");
    }
    let test = |filter| {
        let line = format!("nextest run --atomic bank::Account::* {filter}");
        cargo(&package, &line).run()
    };
    test("buggy").assert_violation("bank::Account::withdraw");
    test("fixed").assert_clean();
}

#[test]
fn a_glob_brings_no_warning_about_the_standard_library() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    let outcome = cargo(&package, "run --atomic *").run();
    let warnings = outcome.assert_code(66).report()["warnings"].to_string();
    for text in ["inlined", "gimli", "std::", "debug information"] {
        assert!(!warnings.contains(text), "{warnings}");
    }
}

#[test]
fn an_access_with_no_hook_is_named() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    for profile in ["dev", "release"] {
        let line = format!("run --profile {profile} --example unhooked --atomic unhooked::raise");
        cargo(&package, &line)
            .run()
            .assert_incomplete()
            .assert_says("unhooked.rs:10) has an atomic update")
            .assert_says("unhooked.rs:16) has a masked");
    }
}

#[test]
fn links_documentation_tests() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    cargo(&package, "test --doc --atomic bank::Account::*")
        .run()
        .assert_says("1 passed");
}

#[test]
fn run_passes_arguments_and_keeps_the_users_flags() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    let run = || {
        cargo(
            &package,
            "run --verbose --atomic bank::Account::withdraw -- --seed 1",
        )
    };
    std::fs::create_dir(package.path().join(".cargo")).unwrap();
    std::fs::write(
        package.path().join(".cargo/config.toml"),
        "build.rustflags = '--cfg from_file'",
    )
    .unwrap();
    let outcome = run().run();
    outcome
        .assert_violation("bank::Account::withdraw")
        .assert_says("--cfg from_file");
    assert_eq!(outcome.stdout, "arguments: [\"--seed\", \"1\"]\n");

    let legacy_names = "-Zunstable-options -Csymbol-mangling-version=legacy";
    run()
        .env("RUSTFLAGS", legacy_names)
        .run()
        .assert_violation("bank::Account::withdraw")
        .assert_says("=legacy");
}

#[test]
fn a_failed_build_is_not_blamed_on_the_patterns() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    std::fs::write(package.path().join("src/lib.rs"), "not Rust").unwrap();
    let outcome = cargo(&package, "test --atomic bank::*").run();
    outcome
        .assert_error("nothing was checked")
        .assert_says("could not compile")
        .assert_silent_on("matches no function");
}

//! Whatever links with ThreadSanitizer links and runs with the runtime.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use atomsan_tests::{Atomsan, Build, Process, require_tool};

fn output(program: &str, arguments: &[&str]) -> String {
    let outcome = Process::spawn(Command::new(program).args(arguments)).finish();
    outcome.assert_code(0).stdout.trim().to_owned()
}

/// Each defined symbol, with the addresses of its versions.
fn symbols(table: &str, file: &str) -> BTreeMap<String, BTreeSet<String>> {
    let mut symbols = BTreeMap::<_, BTreeSet<_>>::new();
    for line in output("nm", &[table, "--defined-only", file]).lines() {
        if let [address, _, name] = line.split(' ').collect::<Vec<_>>()[..] {
            let name = name.split('@').next().unwrap();
            symbols
                .entry(name.to_owned())
                .or_default()
                .insert(address.to_owned());
        }
    }
    symbols
}

fn gcc_library(name: &str) -> BTreeMap<String, BTreeSet<String>> {
    symbols("-D", &output("gcc", &[&format!("-print-file-name={name}")]))
}

#[test]
fn the_stand_in_leaves_to_glibc_only_what_has_one_version_there() {
    require_tool!("nm");
    let directory = tempfile::tempdir().unwrap();
    let copy = directory.path().join("libtsan.so");
    let script = r#"cp "${LD_LIBRARY_PATH%%:*}/libtsan.so.2" "$0""#;
    Atomsan::new("run")
        .args(["--atomic", "none"])
        .program("sh")
        .program_args(["-c", script])
        .program_args([&copy])
        .run();
    let ours = symbols("-D", copy.to_str().unwrap());
    let glibc = ["libc.so.6", "libm.so.6", "ld-linux-x86-64.so.2"].map(gcc_library);
    // TSan's insides, its interface for the JVM, and functions that no C library on Linux has.
    let private = [
        "__interceptor_",
        "__asan_",
        "_ZN6__tsan",
        "__tsan_testonly",
        "__tsan_java",
        "__sancov_lowest",
        "__isoc99_",
        "xdr_destroy",
    ];
    let theirs = gcc_library("libtsan.so");
    assert!(theirs.len() > 1000);
    let is_served = |name: &String| match glibc.iter().find_map(|library| library.get(name)) {
        _ if ours.contains_key(name) => true,
        Some(versions) => versions.len() == 1,
        None => private.iter().any(|start| name.starts_with(start)),
    };
    assert_eq!(
        Vec::from_iter(theirs.keys().filter(|name| !is_served(name))),
        [""; 0]
    );
}

#[test]
fn a_program_linked_to_libtsan_gets_todays_versions() {
    let flags = ["-fsanitize=thread", "-fno-exceptions", "-Wl,--as-needed"];
    let program = Build::new("runtime/forwarded.cpp").flags(flags).compile();
    let run = Atomsan::new("run").args(["--atomic", "signal_and_wait"]);
    run.program(&program)
        .run()
        .assert_clean()
        .assert_says("goodbye");
}

#[test]
fn all_that_clangs_public_headers_declare_for_tsan_is_there() {
    require_tool!("clang-19");
    let resources = output("clang-19", &["-print-resource-dir"]);
    let headers = fs::read_dir(Path::new(&resources).join("include/sanitizer")).unwrap();
    let headers: String = headers
        .map(|it| fs::read_to_string(it.unwrap().path()).unwrap())
        .collect();
    let theirs = symbols(
        "-g",
        &format!("{resources}/lib/linux/libclang_rt.tsan-x86_64.a"),
    );
    let words = headers.split(|c: char| !c.is_alphanumeric() && c != '_');
    let public: BTreeSet<_> = words
        .filter(|word| word.starts_with("__") && theirs.contains_key(*word))
        .collect();
    assert!(public.len() > 500);
    let program = Build::new("runtime/session.c").instrumented().compile();
    let ours = symbols("-D", program.path().to_str().unwrap());
    assert_eq!(
        Vec::from_iter(public.into_iter().filter(|name| !ours.contains_key(*name))),
        [""; 0]
    );
}

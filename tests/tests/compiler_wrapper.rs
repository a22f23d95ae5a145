//! `atomsan cc` and `atomsan c++` in place of a compiler.

use std::path::{Path, PathBuf};
use std::process::Command;

use atomsan_tests::{Atomsan, Build, Compiler, Outcome, Process, binary, repository, require_tool};
use tempfile::TempDir;

fn source(name: &str) -> PathBuf {
    repository("tests/programs/building").join(name)
}

fn check(program: impl AsRef<std::ffi::OsStr>) -> Atomsan {
    Atomsan::new("run")
        .args(["--atomic", "withdraw"])
        .program(program)
}

fn build_and_check(build: &Build) -> Outcome {
    let program = build.compile();
    check(&program).run()
}

/// Runs a shell script with the wrappers as `CC` and `CXX`, and the programs' directory as `SOURCE`.
fn shell(directory: &Path, compiler: Compiler, script: &str) -> Outcome {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).current_dir(directory);
    command
        .env("CC", format!("{} cc", binary().display()))
        .env("ATOMSAN_CC", compiler.driver(false));
    command
        .env("CXX", format!("{} c++", binary().display()))
        .env("ATOMSAN_CXX", compiler.driver(true));
    Process::spawn(command.env("SOURCE", source(""))).finish()
}

#[test]
fn one_command_builds_a_program_that_is_checked() {
    for build in Build::new("building/account.c").instrumented().matrix() {
        let outcome = build_and_check(&build);
        outcome
            .assert_violation("withdraw")
            .assert_says("account.c:14");
        assert_eq!(outcome.stdout, "finished\n");
        build_and_check(&build.flag("-DFIXED")).assert_clean();
    }
}

#[test]
fn no_optimisation_level_inlines_a_function_that_did_not_ask_for_it() {
    for compiler in Compiler::all() {
        for level in ["-O1", "-O3", "-Os"] {
            let build = Build::new("building/small_function.c").compiler(compiler);
            build_and_check(&build.flag(level).instrumented())
                .assert_violation("withdraw")
                .assert_silent_on("inlined");
        }
    }
}

#[test]
fn compressed_and_split_debug_information_give_lines() {
    for compiler in Compiler::all() {
        for flag in ["-gz", "-gsplit-dwarf"] {
            let build = Build::new("building/account.c").compiler(compiler);
            build_and_check(&build.flag(flag).instrumented()).assert_says("account.c:14");
        }
    }
}

#[test]
fn inlining_that_could_not_be_noticed_is_warned_of() {
    const WARNING: &str = "`withdraw` in account lacks full debug information";
    for compiler in Compiler::all() {
        let build = || {
            Build::new("building/account.c")
                .compiler(compiler)
                .named("account")
                .instrumented()
        };
        build_and_check(&build()).assert_silent_on(WARNING);
        for flag in ["-g0", "-gsplit-dwarf"] {
            build_and_check(&build().flag(flag)).assert_says(WARNING);
        }
    }
}

#[test]
fn link_options_do_not_lose_the_runtime() {
    for flags in [
        "-no-pie",
        "-O2 -flto",
        "-O2 -fno-plt -ffunction-sections -Wl,--gc-sections",
        "-fuse-ld=gold",
        "-fsanitize=thread -static-libtsan",
        "-mcmodel=large",
    ] {
        let build = Build::new("building/account.c")
            .instrumented()
            .flags(flags.split(' '));
        build_and_check(&build).assert_violation("withdraw");
    }
}

#[test]
fn takes_standard_input_and_response_files() {
    for compiler in Compiler::all() {
        let directory = TempDir::new().unwrap();
        let script = r#"
            $CC -Werror -I$SOURCE -I$SOURCE/.. -x c - -o piped < $SOURCE/account.c
            echo "-Werror -c '-I$SOURCE/..' $SOURCE/account.c" > compile
            echo "-Werror account.o -o separate" > link
            $CC @compile && $CC @link"#;
        assert_eq!(
            shell(directory.path(), compiler, script)
                .assert_code(0)
                .stderr,
            ""
        );
        for program in ["piped", "separate"] {
            check(directory.path().join(program))
                .run()
                .assert_violation("withdraw");
        }
    }
}

#[test]
fn answers_questions_as_the_compiler_does() {
    for compiler in Compiler::all() {
        let directory = TempDir::new().unwrap();
        for question in ["--version", "-v", "-dumpmachine", "-c missing.c", ""] {
            let ask = |who| shell(directory.path(), compiler, &format!("{who} {question}"));
            let (ours, theirs) = (ask("$CC"), ask("$ATOMSAN_CC"));
            assert_eq!(
                (ours.status, ours.stdout, ours.stderr),
                (theirs.status, theirs.stdout, theirs.stderr)
            );
        }
        let preprocess = "echo '#include <atomsan.h>' | $CC -E -";
        shell(directory.path(), compiler, preprocess)
            .assert_code(0)
            .assert_says("__atomsan_begin");
    }
}

#[test]
fn a_shared_library_uses_the_runtime_of_its_program() {
    for compiler in Compiler::all() {
        let build = |name| Build::new(source(name)).compiler(compiler).instrumented();
        let flags = ["-DLIBRARY", "-fPIC", "-shared", "-Wl,-z,defs"];
        let library = build("account.c")
            .flags(flags)
            .named("libaccount.so")
            .compile();
        let linked = build("caller.c").flag(&library).compile();
        check(&linked).run().assert_violation("withdraw");
        let loading = build("caller.c").flag("-DLOAD").compile();
        check(&loading)
            .program(&library)
            .run()
            .assert_violation("withdraw")
            .assert_says("account.c:14");
    }
}

#[test]
fn refuses_what_cannot_work() {
    let compile = || Atomsan::new("cc").arg(source("caller.c"));
    compile()
        .arg("-static")
        .run()
        .assert_error("-static is not supported");
    compile().arg("-m32").run().assert_error("x86-64");
    compile()
        .env("ATOMSAN_CC", "no-such-cc")
        .run()
        .assert_error("ATOMSAN_CC names no-such-cc");
    let itself = format!("{} cc", binary().display());
    compile()
        .env("ATOMSAN_CC", itself)
        .run()
        .assert_error("is atomsan again");
}

#[test]
fn works_under_autoconf_and_make() {
    require_tool!("autoconf");
    require_tool!("make");
    for compiler in Compiler::all() {
        let directory = TempDir::new().unwrap();
        let script = "cp $SOURCE/project/configure.ac . && autoconf
            ./configure --srcdir=$SOURCE/project
            make -j2 program";
        shell(directory.path(), compiler, script).assert_code(0);
        check("make")
            .program("check")
            .current_dir(&directory)
            .run()
            .assert_violation("withdraw");
    }
}

#[test]
fn works_under_cmake_and_merges_the_tests_of_ctest() {
    require_tool!("cmake");
    for compiler in Compiler::all() {
        let directory = TempDir::new().unwrap();
        shell(
            directory.path(),
            compiler,
            "cmake $SOURCE/project && cmake --build .",
        )
        .assert_code(0);
        // Each pattern matches in only one of the two tests.
        let ctest = || {
            check("ctest")
                .program("-j2")
                .current_dir(&directory)
                .args(["--atomic", "bank::audit"])
        };
        let outcome = ctest().run();
        outcome
            .assert_violation("withdraw")
            .assert_violation("bank::(anonymous namespace)::audit");
        ctest()
            .args(["--atomic", "nowhere"])
            .run()
            .assert_error("`nowhere` matches no function");

        let direct = "ATOMSAN_OPTIONS=atomic=withdraw:allow_unmatched=1 ctest --output-on-failure";
        let outcome = shell(directory.path(), compiler, direct);
        outcome
            .assert_says("`withdraw` is not atomic")
            .assert_says("1 tests failed out of 2");
    }
}

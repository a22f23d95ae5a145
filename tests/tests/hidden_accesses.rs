//! Accesses that `-fsanitize=thread` alone gives no hook: they are seen, or said to be unseen.

use std::path::Path;

use atomsan_tests::{Atomsan, Build, Compiler, Outcome, Process, Program, available};

const WAYS: &str = "memcpy memcpy_word memcpy_from memmove mempcpy memset memset_word bzero strcpy \
    explicit_bzero wmemcpy wmemset stpcpy strncpy stpncpy strcat strncat memcmp memcmp_word strcmp loop";

fn check(program: &Program, atomic: &str, arguments: &[&str]) -> Outcome {
    let command = Atomsan::new("run").args(["--atomic", atomic]);
    command.program(program).program_args(arguments).run()
}

/// Each way is found, and computes what it does in a plain build.
fn assert_every_way_is_seen(build: &Build) {
    let build = build.clone().flags(["-Wall", "-Wextra", "-Werror"]);
    let (plain, program) = (build.compile(), build.instrumented().compile());
    for way in WAYS.split(' ') {
        let outcome = check(&program, "update", &[way]);
        let expected = Process::spawn(plain.command().arg(way)).finish().stdout;
        assert_eq!(outcome.stdout, expected, "{way}");
        outcome
            .assert_violation("update")
            .assert_silent_on("/atomsan/gcc");
    }
    check(&program, "update", &["memcpy", "unrelated"]).assert_clean();
}

#[test]
fn string_functions_that_gcc_would_expand_are_seen() {
    for flags in [
        "-O0 -DBUILTIN",
        "-O2",
        "-Os -DBUILTIN -flto",
        "-O3 -march=native -D_FORTIFY_SOURCE=3",
    ] {
        assert_every_way_is_seen(&Build::new("building/builtins.c").flags(flags.split(' ')));
    }
}

#[test]
fn unusual_c_builds_and_behaves_as_without_the_wrapper() {
    for flags in [
        "-std=c89 -O0 -w -DUNDECLARED",
        "-std=c89 -O2 -Wall -Wextra -pedantic -Werror",
        "-O2 -Werror -DOWN_COPY",
        "-O2 -Werror -DOWN_COPY -Dmemset=own_memset",
    ] {
        let build = Build::new("building/unusual.c").flags(flags.split(' '));
        let program = build.instrumented().compile();
        program.spawn().finish().assert_code(0);
    }
}

#[test]
fn fortify_still_stops_an_overflow() {
    let build = Build::new("building/unusual.c").flags(["-O2", "-D_FORTIFY_SOURCE=2"]);
    let program = build.instrumented().compile();
    program.spawn().finish().assert_code(0);
    Process::spawn(program.command().arg("overflow"))
        .finish()
        .assert_says("buffer overflow detected");
}

#[test]
fn loops_that_would_be_vectorised_are_seen() {
    for compiler in Compiler::all() {
        let build = Build::new("building/builtins.c").compiler(compiler);
        let program = build
            .flags(["-O3", "-march=native"])
            .instrumented()
            .compile();
        check(&program, "update", &["loop"]).assert_violation("update");
        check(&program, "update", &["loop", "unrelated"]).assert_clean();
    }
}

#[test]
fn the_members_of_a_string_are_seen() {
    let build = Build::new("building/strings.cpp").flag("-std=c++17");
    let mut builds = vec![build.clone(), build.clone().flag("-O2")];
    let libcxx = Path::new("/usr/lib/llvm-19/include/c++/v1/string").exists();
    if available(libcxx, "libc++-19-dev") {
        builds.push(build.compiler(Compiler::Clang).flag("-stdlib=libc++"));
    }
    for build in builds {
        let program = build.instrumented().compile();
        for way in ["clear", "append", "fill", "move"] {
            check(&program, "measure", &[way]).assert_violation("measure");
        }
        check(&program, "measure", &["unrelated"]).assert_clean();
    }
}

fn unhooked(compiler: Compiler, flags: &str) -> Program {
    let build = Build::new("building/unhooked.c").compiler(compiler);
    build.flags(flags.split(' ')).instrumented().compile()
}

#[test]
fn an_access_with_no_hook_makes_the_verdict_incomplete() {
    for compiler in Compiler::all() {
        let mut cases = vec![
            ("-O2 -DASSEMBLY", "an atomic update", 27),
            ("-O2 -mavx2 -DMASKED", "a masked", 21),
            ("-O0 -mavx2 -DGATHER", "gathered", 25),
            ("-O2 -mavx512f -DMASKED_512", "a masked", 23),
        ];
        if compiler == Compiler::Clang {
            cases.push(("-O2 -mavx2 -DWIDE", "over 16 bytes", 19));
            cases.push(("-O2 -DFLOATING", "floating-point", 29));
        }
        for (flags, cause, line) in cases {
            check(&unhooked(compiler, flags), "update", &[])
                .assert_incomplete()
                .assert_says("`change`")
                .assert_says(cause)
                .assert_says(&format!("unhooked.c:{line})"));
        }
    }
}

#[test]
fn an_access_that_has_a_hook_or_cannot_matter_is_passed_over() {
    let hooked = unhooked(Compiler::Gcc, "-O2 -mavx2 -DWIDE");
    check(&hooked, "update", &[]).assert_clean();
    for compiler in Compiler::all() {
        let private = unhooked(compiler, "-O2 -mavx2 -DMASKED -DPRIVATE");
        check(&private, "update", &[]).assert_clean();
        let ignored = unhooked(compiler, "-O2 -DASSEMBLY");
        Atomsan::new("run")
            .config("atomic = ['update']\n[ignore]\nfunctions = ['change']")
            .program(&ignored)
            .run()
            .assert_clean();
    }
}

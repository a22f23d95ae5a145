//! Modules, read from a real compiler's output.

use std::path::Path;
use std::process::Command;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::*;

const SOURCE: &str = r#"
    #include <stdlib.h>
    struct { int id; union { int a; long b; } value; short grid[2][3]; } table[4];
    __attribute__((cold, noinline)) void complain(void) { table[0].id = rand(); }
    static inline int doubled(int n) { return n + rand() % 2; }
    static __attribute__((noinline)) int scaled(int n, int by) { return rand() * by + n; }
    int work(int n) {
        if (n == 7) { complain(); complain(); return rand(); }
        return doubled(n) + scaled(n, 3);
    }
    int main(int n, char **arguments) { return work(n) + work(n + 1); }
"#;

fn compile(directory: &Path) -> std::sync::Arc<Module> {
    std::fs::write(directory.join("a.c"), SOURCE).unwrap();
    let compiled = Command::new("gcc")
        .args(["-g", "-O2", "a.c"])
        .current_dir(directory)
        .status();
    assert!(compiled.unwrap().success());
    Module::open(&directory.join("a.out")).unwrap()
}

#[test]
fn pieces_and_clones_belong_to_their_function() {
    let directory = tempfile::tempdir().unwrap();
    let module = compile(directory.path());
    let named = |name| {
        module
            .functions()
            .iter()
            .find(|it| it.name() == name)
            .unwrap()
    };
    let cold = &named("work").cold[0];
    assert_eq!(
        module.function_at(cold.start).unwrap().entry(),
        named("work").entry()
    );
    assert_eq!(named("scaled").kind, FunctionKind::Clone);

    let inlined = module.inlined_functions(|name| name.display() == "doubled");
    let frames = module.frames(inlined[0].copies[0].ranges[0].start);
    let names: Vec<_> = frames
        .iter()
        .map(|frame| (frame.function.as_deref().unwrap(), frame.line.unwrap()))
        .collect();
    assert_eq!(names, [("doubled", 5), ("work", 9)]);
}

#[test]
fn paths_and_offsets_agree() {
    let directory = tempfile::tempdir().unwrap();
    let module = compile(directory.path());
    let table = module
        .globals()
        .iter()
        .find(|it| it.name.display() == "table")
        .unwrap();
    for (path, bytes, name) in [
        ("[1].id", 32..36, "table[1].id"),
        ("[0].value.b", 8..16, "table[0].value"),
        ("[3].grid[1][2]", 122..124, "table[3].grid[1][2]"),
    ] {
        let field = module.field(table, path).unwrap();
        assert_eq!(field, layout::shifted(bytes, table.range.start), "{path}");
        assert_eq!(module.object_name(field.start).unwrap(), name);
    }
}

#[test]
fn a_damaged_file_causes_no_panic() {
    let directory = tempfile::tempdir().unwrap();
    let original = std::fs::read(compile(directory.path()).path()).unwrap();
    let used: Vec<_> = (0..original.len())
        .filter(|&at| original[at] != 0)
        .collect();
    let damage =
        prop::collection::vec((prop::sample::select(used), 0..8_usize, any::<u8>()), 1..24);
    let config = Config {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&damage, |damage| {
        let mut bytes = original.clone();
        for (at, further, byte) in damage {
            bytes[(at + further) % original.len()] = byte;
        }
        let file = tempfile::NamedTempFile::new_in(&directory).unwrap();
        std::fs::write(&file, bytes).unwrap();
        if let Ok(module) = Module::open(file.path()) {
            for function in module.functions() {
                prop_assert!(!module.frames(function.entry()).is_empty());
            }
            module
                .globals()
                .iter()
                .for_each(|it| drop(module.object_name(it.range.start)));
            let _ = (
                module.inlined_functions(|_| true),
                module.marks(),
                module.calls_to(&["rand"]),
            );
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn the_toolchains_code_is_named_without_its_debug_information() {
    let directory = tempfile::tempdir().unwrap();
    let library = directory.path().join("libc.so.6");
    std::fs::copy(compile(directory.path()).path(), &library).unwrap();
    let module = Module::open(&library).unwrap();
    let frames = module.frames(module.lookup("work")[0].vaddr);
    assert_eq!(frames[0].function.as_deref(), Some("work"));
    assert_eq!(frames[0].line, None);
}

//! Freed locks, and the locks of allocators.

use atomsan_tests::{Atomsan, repository, require_root};

use crate::{assert_cases, attach_to, build, check, every_case, one_round, ready, run};

#[test]
fn a_freed_lock_is_not_the_next_one_at_its_address() {
    require_root!();
    let program = build("freed.cpp").flag("-std=c++17");
    check("freed.cpp", program.matrix());
    let program = program.flags(["-O2", "-static"]).compile();
    for name in ["freed.rec", "freed.std"] {
        let recording = program.directory().join(name);
        let live = every_case().arg("--record").arg(&recording);
        let live = live.program(&program).run();
        assert_cases(&live, "freed.cpp");
        let replay = Atomsan::new("check").arg(&recording).run();
        assert_eq!(replay.blamed(), live.blamed(), "{replay}");
    }
}

#[test]
fn free_loses_its_probe_before_that_gets_costly() {
    require_root!();
    let program = build("freed.cpp").flag("-std=c++17").compile();
    for (links, cause) in [("multi", "churn"), ("single", "churn"), ("multi", "fork")] {
        let target = ready(program.command().arg(cause));
        let atomsan = attach_to(target.pid(), "bug_*").env("ATOMSAN_LINKS", links);
        one_round(target, atomsan)
            .assert_violation("bug_only_the_neighbours_are_freed")
            .assert_says("the probe on `free` came off");
    }
}

#[test]
fn an_allocators_locks_are_its_own() {
    require_root!();
    let source = repository("tests/programs/tracer/allocator.c");
    check("allocating.c", build("allocating.c").flag(source).matrix());
    let library = build("allocator.c").flags(["-O2", "-shared", "-fPIC"]);
    let library = library.named("liballocator.so").compile();
    check("allocating.c", [build("allocating.c").flag(&library)]);
}

#[test]
fn an_allocator_can_itself_be_checked() {
    require_root!();
    let library = build("allocator.c").flags(["-shared", "-fPIC"]);
    let library = library.named("liballocator.so").compile();
    let program = build("allocating.c").flag(&library).compile();
    let outcome = run("arena_take").program(&program).run();
    outcome.assert_clean().assert_silent_on("no lock was seen");
}

//! A process whose main thread has exited.
//!
//! This is a test binary of its own: the kernel takes such a process's probes away when another
//! tracer leaves the same library, as every other test does.

use atomsan_tests::{Atomsan, Build, Process, require_root};

#[test]
fn a_process_is_checked_after_its_main_thread_has_exited() {
    require_root!();
    for build in Build::new("tracer/lives.c").matrix() {
        let program = build.compile();
        let run = Atomsan::new("run").args(["--atomic", "update"]).stdin("\n");
        run.program(&program)
            .program("main-exits")
            .run()
            .assert_violation("update");
    }
    let program = Build::new("tracer/lives.c").flag("-O2").compile();
    for links in ["multi", "single"] {
        let mut target = Process::spawn(program.command().arg("main-exits"));
        target.wait_for_stdout("ready");
        let attach =
            Atomsan::new("attach").args(["--pid", &target.pid().to_string(), "--atomic", "update"]);
        let mut atomsan = attach.env("ATOMSAN_LINKS", links).spawn();
        atomsan.wait_for_stderr("attached");
        target.send("\n");
        target.finish().assert_code(0);
        atomsan.finish().assert_violation("update");
    }
}

//! Names for stripped programs, from a debuginfod server on loopback and from MiniDebugInfo.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use atomsan_tests::{Atomsan, Build, Process, Program, require_root, require_tool};

const ID: &str = "abcdef0123456789";
const NOBODY: u32 = 65534;

enum Answer {
    /// This file for [`ID`], and "not found" for any other.
    File(Vec<u8>),
    NotFound,
    Never,
}

struct Server {
    url: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Server {
    fn start(answer: Answer) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let log = requests.clone();
        std::thread::spawn(move || {
            let mut unanswered = Vec::new();
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let path = head[0].split(' ').nth(1).unwrap();
                log.lock().unwrap().push(path.into());
                let (status, body) = match &answer {
                    Answer::File(file) if path == request() => ("200 OK", &file[..]),
                    Answer::Never => {
                        unanswered.push(stream);
                        continue;
                    }
                    _ => ("404 Not Found", &[][..]),
                };
                let length = body.len();
                let head = format!("HTTP/1.1 {status}\r\nContent-Length: {length}\r\n\r\n");
                stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
            }
        });
        Self { url, requests }
    }

    fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

fn request() -> String {
    format!("/buildid/{ID}/debuginfo")
}

fn shell(program: &Program, script: &str) {
    let mut shell = Command::new("sh");
    shell.args(["-ec", script, "sh"]).arg(program);
    let process = Process::spawn(shell.current_dir(program.directory()));
    process.finish().assert_code(0);
}

fn account() -> Build {
    Build::new("building/account.c").instrumented()
}

/// The stripped program, and its debug file.
fn stripped(build: Build) -> (Program, Vec<u8>) {
    let program = build.flag(format!("-Wl,--build-id=0x{ID}")).compile();
    shell(&program, "objcopy --only-keep-debug $1 debug; strip $1");
    let debug = std::fs::read(program.directory().join("debug")).unwrap();
    (program, debug)
}

fn cache(program: &Program) -> PathBuf {
    program.directory().join("cache/debuginfod_client")
}

fn atomsan(command: &str, program: &Program, servers: &[&Server]) -> Atomsan {
    let urls: Vec<_> = servers.iter().map(|server| server.url.as_str()).collect();
    Atomsan::new(command)
        .args(["--atomic", "withdraw"])
        .env("DEBUGINFOD_URLS", urls.join(" "))
        .env("DEBUGINFOD_CACHE_PATH", cache(program))
        .env("no_proxy", "*")
}

fn run(program: &Program, servers: &[&Server]) -> Atomsan {
    atomsan("run", program, servers).program(program)
}

#[test]
fn a_debug_file_is_downloaded_once_from_the_server_that_has_it() {
    require_tool!("curl");
    let (program, debug) = stripped(account());
    let lacking = Server::start(Answer::NotFound);
    let having = Server::start(Answer::File(debug.clone()));
    run(&program, &[]).run().assert_error("account is stripped");

    let first = run(&program, &[&lacking, &having]).run();
    first
        .assert_violation("withdraw")
        .assert_says("account.c:14")
        .assert_says("downloading debug information for account");
    let cached = cache(&program).join(ID).join("debuginfo");
    assert_eq!(std::fs::read(cached).unwrap(), debug);

    let second = run(&program, &[&lacking, &having])
        .env("DEBUGINFOD_CACHE_PATH", "")
        .env("HOME", program.directory())
        .env("XDG_CACHE_HOME", program.directory().join("cache"))
        .run();
    second
        .assert_violation("withdraw")
        .assert_silent_on("downloading");
    assert_eq!(lacking.requests(), [request()]);
    assert_eq!(having.requests(), [request()]);
}

#[test]
fn only_the_library_that_a_pattern_names_is_asked_for() {
    require_tool!("curl");
    let shared = ["-DLIBRARY", "-shared", "-fPIC"];
    let (library, debug) = stripped(account().flags(shared).named("libaccount.so"));
    let program = Build::new("building/caller.c")
        .instrumented()
        .flag(&library)
        .flags(["-Wl,--no-as-needed", "-lm", "-l:libz.so.1"])
        .compile();
    let server = Server::start(Answer::File(debug));
    let outcome = run(&program, &[&server]).run();
    outcome
        .assert_violation("withdraw")
        .assert_says("account.c:14");
    assert_eq!(server.requests(), [request()]);
}

#[test]
fn a_shell_that_starts_the_program_is_not_asked_for() {
    let program = account().compile();
    let server = Server::start(Answer::NotFound);
    let through_shell = atomsan("run", &program, &[&server]).program_args(["sh", "-c"]);
    let outcome = through_shell.program(&program).run();
    outcome.assert_violation("withdraw");
    assert_eq!(server.requests(), [""; 0]);
}

#[test]
fn a_wrong_file_is_refused_and_a_missing_one_is_remembered() {
    require_tool!("curl");
    let (program, debug) = stripped(account());
    let other_build = std::fs::read(account().compile().path()).unwrap();
    let other = Server::start(Answer::File(other_build));
    let cut = Server::start(Answer::File(debug[..debug.len() / 2].into()));
    let outcome = run(&program, &[&other, &cut]).run();
    outcome
        .assert_error("account is stripped")
        .assert_says("the file of another build")
        .assert_says("not a debug file");
    let mut kept = std::fs::read_dir(cache(&program).join(ID)).unwrap();
    assert!(kept.next().is_none());

    let lacking = Server::start(Answer::NotFound);
    for _ in 0..2 {
        let outcome = run(&program, &[&lacking]).run();
        outcome.assert_error("account is stripped");
    }
    assert_eq!(lacking.requests(), [request()]);
}

#[test]
fn a_silent_server_is_given_up_and_never_holds_the_process() {
    require_tool!("curl");
    let (program, debug) = stripped(account().flag("-DSERVER"));
    let silent = Server::start(Answer::Never);
    let having = Server::start(Answer::File(debug));
    let mut target = program.spawn();
    target.send("\n");
    target.wait_for_stdout("balance");
    let pid = target.pid().to_string();
    let attach = || atomsan("attach", &program, &[&silent, &having]).args(["--pid", &pid]);

    let mut waiting = attach().env("DEBUGINFOD_TIMEOUT", "0").spawn();
    waiting.wait_until("the request", |_| !silent.requests().is_empty());
    target.send("\n");
    target.wait_until("an answer", |it| {
        it.stdout().matches("balance").count() == 2
    });
    waiting.signal(libc::SIGINT);
    waiting.finish().assert_killed_by(libc::SIGINT);

    let limited = attach().env("DEBUGINFOD_TIMEOUT", "1");
    let mut attached = limited.arg("--halt-on-first").spawn();
    attached.wait_for_stderr("attached to");
    attached.wait_until("a violation", |it| {
        target.send("\n");
        !it.is_running()
    });
    let outcome = attached.finish();
    outcome
        .assert_violation("withdraw")
        .assert_says("account.c:14")
        .assert_says(&format!(
            "no debug information for account from {}",
            silent.url
        ));
}

#[test]
fn under_sudo_the_cache_stays_its_owners() {
    require_root!();
    require_tool!("curl");
    let (program, debug) = stripped(account());
    let server = Server::start(Answer::File(debug));
    chown(program.directory(), Some(NOBODY), Some(NOBODY)).unwrap();
    std::fs::set_permissions(program.path(), PermissionsExt::from_mode(0o755)).unwrap();
    let outcome = run(&program, &[&server])
        .env("SUDO_UID", NOBODY.to_string())
        .env("SUDO_GID", NOBODY.to_string())
        .run();
    outcome.assert_violation("withdraw");
    for path in cache(&program)
        .join(ID)
        .join("debuginfo")
        .ancestors()
        .take(4)
    {
        let found = path.metadata().unwrap();
        assert_eq!((found.uid(), found.gid()), (NOBODY, NOBODY), "{path:?}");
    }
}

#[test]
fn mini_debug_info_names_functions() {
    require_tool!("xz");
    let (program, _) = stripped(account());
    shell(
        &program,
        "objcopy --strip-debug debug mini; xz mini; objcopy --add-section .gnu_debugdata=mini.xz $1",
    );
    let outcome = run(&program, &[]).run();
    let from = &outcome.assert_violation("withdraw").violations()[0]["cycle"][0]["from"];
    assert_eq!(from["stack"][0]["function"], "withdraw");

    shell(
        &program,
        "truncate -s 200 mini.xz; objcopy --update-section .gnu_debugdata=mini.xz $1",
    );
    run(&program, &[]).run().assert_error("account is stripped");
}

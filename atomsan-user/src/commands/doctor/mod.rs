//! `atomsan doctor`: tries what each mode needs, and says how to get what is missing.

mod test_target;

use std::io::Write;
use std::process::{Command, ExitCode, Stdio};

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result, bail, ensure};

use self::test_target::TestTarget;
use crate::cli::DoctorArgs;
use crate::config::{Config, Resolver};
use crate::options::Options;
use crate::report::{EXIT_ERROR, Reporter, printable};
use crate::sink::Sink;
use crate::tracer::Tracer;
use crate::tracer::kernel::{self, Kernel, Links};

const GOOD: Style = AnsiColor::Green.on_default().bold();
const GAP: Style = AnsiColor::Yellow.on_default().bold();
const INDENT: &str = "        ";

/// Succeeds if either mode works.
pub fn execute(args: DoctorArgs) -> Result<ExitCode> {
    if args.test_target {
        return test_target::main();
    }
    let mut page = Page::default();
    let (tracer, instrumented) = (tracer(&mut page), instrumented(&mut page));
    let verdict = match (tracer, instrumented) {
        (true, true) => "Both modes work here.",
        (true, false) => "The tracer works here; the instrumented mode needs a compiler.",
        (false, true) => "The instrumented mode works here; the tracer needs the fixes above.",
        (false, false) => "Neither mode works here yet.",
    };
    writeln!(anstream::stdout(), "{}\n{verdict}", page.0)?;
    Ok(if tracer || instrumented {
        0
    } else {
        EXIT_ERROR
    }
    .into())
}

#[derive(Default)]
struct Page(String);

impl Page {
    /// Returns whether the check passed.
    fn check(&mut self, subject: &str, result: Result<String>) -> bool {
        let (style, mark, text) = match &result {
            Ok(finding) => (GOOD, "ok ", finding.clone()),
            Err(gap) => (GAP, "gap", format!("{gap:#}")),
        };
        let text = Vec::from_iter(text.lines().map(printable)).join(&format!("\n{INDENT}"));
        self.0 += &format!("  {style}{mark}{style:#}   {subject}: {text}\n");
        result.is_ok()
    }
}

fn tracer(page: &mut Page) -> bool {
    page.0 += "Tracer, for programs as they are\n";
    let uprobes =
        kernel::check_uprobes().map(|()| format!("Linux {}, with uprobes", kernel::release()));
    let privileges = kernel::check_privileges().map(|()| kernel::held_capabilities().into());
    let ready = page.check("kernel", uprobes) & page.check("privileges", privileges);
    page.check("BTF", btf());
    page.check("ptrace", ptrace());
    ready
        && match Kernel::load(Some(1)) {
            Ok((kernel, _)) => {
                page.check("probes", Ok(links(&kernel).into()));
                page.check("watchpoints", watchpoints(&kernel));
                page.check("attach", attach())
            }
            Err(error) => page.check("probes", Err(error)),
        }
}

fn links(kernel: &Kernel) -> &'static str {
    match kernel.links() {
        Links::Single => {
            "placed one by one, without uprobe_multi; each takes a file descriptor, and removal is slow"
        }
        links if links.outlive_main() => "placed in bulk, with uprobe_multi",
        Links::Multi => "placed in bulk, with uprobe_multi, but lost if a main thread exits early",
    }
}

/// Does all that `atomsan attach` does, to a process with a known bug.
fn attach() -> Result<String> {
    let options = Options::default();
    let config = Config::load(None, &[test_target::ATOMIC.into()], &[])?;
    let reporter = Reporter::quiet(&options)?;
    let sink = Sink::new(reporter.clone(), &options)?;
    let mut target = TestTarget::start().context("cannot start a test process")?;
    let mut tracer = Tracer::start(Resolver::new(config), &options, sink, None)?;
    tracer.attach(target.pid(), false)?;
    target.run_bug()?;
    tracer.finish(0)?;
    let report = reporter.report();
    ensure!(
        reporter.violations() > 0,
        "the probes were placed, but missed the bug in a test process\n{}",
        [report.incomplete, report.warnings].concat().join("\n")
    );
    Ok("found the bug in a test process".into())
}

fn btf() -> Result<String> {
    kernel::thread_pointer_offset()
        .map(|_| "present".into())
        .context("missing, so joins are not seen\nUse a kernel built with CONFIG_DEBUG_INFO_BTF=y, as distributions' are")
}

fn ptrace() -> Result<String> {
    let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    ensure!(
        scope.trim() != "3",
        "kernel.yama.ptrace_scope is 3, and `run` needs 2 or less (`attach` works)\n\
         Remove that setting from /etc/sysctl.d and reboot"
    );
    Ok("`run` can follow a program's children".into())
}

fn watchpoints(kernel: &Kernel) -> Result<String> {
    static WATCHED: u64 = 0;
    let tid = rustix::thread::gettid().as_raw_pid();
    match kernel.watch(
        tid,
        &raw const WATCHED as u64,
        size_of_val(&WATCHED) as u64,
        0,
    ) {
        Ok(_) => Ok("available for --watch".into()),
        Err(error) if error.raw_os_error().is_none() => Err(error.into()),
        Err(error) => bail!(
            "--watch will not work: {error}\n\
             Give this virtual machine debug registers, or rebuild with `atomsan cc`"
        ),
    }
}

fn instrumented(page: &mut Page) -> bool {
    page.0 += "Instrumented mode, for programs that you rebuild\n";
    let c = page.check("C compiler", compiler("cc", "c", "gcc"));
    let cxx = page.check("C++ compiler", compiler("c++", "c++", "g++"));
    page.check("Rust", nightly());
    c || cxx
}

/// Builds a program through atomsan's own wrapper.
fn compiler(wrapper: &str, language: &str, package: &str) -> Result<String> {
    let directory = tempfile::tempdir()?;
    let source = directory.path().join(format!("check.{language}"));
    std::fs::write(&source, "int main(void) { return 0; }\n")?;
    let atomsan = std::env::current_exe()?;
    let mut build = Command::new(&atomsan);
    build
        .arg(wrapper)
        .arg(&source)
        .arg("-o")
        .arg(directory.path().join("check"));
    first_line(&mut build)
        .and_then(|_| first_line(Command::new(&atomsan).args([wrapper, "--version"])))
        .map_err(|error| {
            anyhow::anyhow!("{error:#}\nOn Debian or Ubuntu: sudo apt-get install {package}")
        })
}

fn nightly() -> Result<String> {
    let active = first_line(Command::new("rustc").arg("--version"))
        .ok()
        .filter(|it| it.contains("-nightly"));
    let installed =
        || first_line(Command::new("rustup").args(["run", "nightly", "rustc", "--version"])).ok();
    active
        .or_else(installed)
        .context("`atomsan cargo` needs a nightly toolchain\nRun: rustup toolchain install nightly")
}

fn first_line(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    let line = |bytes| {
        String::from_utf8_lossy(bytes)
            .lines()
            .next()
            .unwrap_or_default()
            .to_owned()
    };
    ensure!(
        output.status.success(),
        "{}",
        line(&output.stderr).trim_start_matches("error: ")
    );
    Ok(line(&output.stdout))
}

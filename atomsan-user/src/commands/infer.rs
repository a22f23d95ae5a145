//! `atomsan infer`: finds which functions are atomic, and ranks those that are not.

use std::path::Path;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Result, ensure};

use crate::cli::{InferArgs, Saving};
use crate::config::{Config, ConfigFile};
use crate::files::Files;
use crate::infer::{self, Findings, Inference};
use crate::options::Options;
use crate::process::Program;
use crate::report::{Reporter, counted, list};
use crate::runner::Subject;
use crate::symbols::{Module, is_library_function};

const MAX_NAMED: usize = 6;

pub fn execute(args: InferArgs) -> Result<ExitCode> {
    let subject = || Ok(Subject::program(args.program.clone()));
    infer(
        &args.options,
        &args.saving,
        Files::of_command(&args.program),
        subject,
    )
}

/// `build` is called once the options are known to be good, since it may take long.
pub(super) fn infer(
    options: &Options,
    saving: &Saving,
    files: Files,
    build: impl FnOnce() -> Result<Subject>,
) -> Result<ExitCode> {
    let config = Config::for_options(options)?;
    let mut files = options.check_files(files)?;
    let check = |path| ConfigFile::check(path, saving.force, options, &mut files);
    let written = saving.write.as_deref().map(check).transpose()?;
    let reporter = Reporter::new(options)?;
    let subject = build()?;
    let mut inference = Inference::new(config, &subject, options, &reporter)?;
    let ran = inference
        .refine()
        .and_then(|()| inference.rank_by_data())
        .and_then(|()| inference.predict());
    reporter.add_ranked(inference.findings.ranked());
    reporter.conclude(ran.and_then(|()| conclude(&subject, written, &inference, &reporter)))
}

fn conclude(
    subject: &Subject,
    written: Option<ConfigFile>,
    inference: &Inference,
    reporter: &Reporter,
) -> Result<Option<ExitStatus>> {
    let findings = &inference.findings;
    if inference.interrupted {
        reporter.incomplete("inference was interrupted, and no config was written");
        return Ok(None);
    }
    ensure!(
        findings.anything_ran(),
        "no function of the program was seen running\n  \
         without instrumentation, only functions that reach a pthread lock can be; build it with `atomsan cc`"
    );
    warn_of_inlining(&Program::find(&subject.command)?.path, reporter);
    let runs = counted(inference.runs().into(), "run");
    summarise(findings, &runs, inference.config(), written, reporter)?;
    Ok(inference.failure)
}

/// Says what became of the functions that have no violation, and saves the config. `span` is how
/// long they were watched.
pub(super) fn summarise(
    findings: &Findings,
    span: &str,
    config: &Config,
    written: Option<ConfigFile>,
    reporter: &Reporter,
) -> Result<()> {
    for (why, names) in findings
        .others()
        .into_iter()
        .filter(|(_, names)| !names.is_empty())
    {
        reporter.note(format!(
            "{why}: {}",
            list(names.into_iter().cloned().collect(), MAX_NAMED)
        ));
    }
    let atomic = findings.atomic().count() as u64;
    reporter.note(format!(
        "{} stayed atomic through {span}.",
        counted(atomic, "function")
    ));
    if let Some(file) = written {
        reporter.note(file.write(&infer::render(findings, config))?);
        if atomic == 0 {
            reporter.warn("the config has nothing to check until a function is moved to `atomic`");
        }
    }
    Ok(())
}

/// An inlined copy has no frame of its own, so it is judged only as a part of its caller.
fn warn_of_inlining(program: &Path, reporter: &Reporter) {
    let Ok(module) = Module::open(program) else {
        return;
    };
    let in_system_header = |vaddr| {
        module.frames(vaddr)[0]
            .file
            .as_ref()
            .is_some_and(|file| file.starts_with("/usr/") || file.starts_with("/rustc/"))
    };
    let own = module.inlined_functions(|name| !is_library_function(name.display()));
    let own = own.iter().filter(|inlined| {
        !inlined
            .copies
            .iter()
            .all(|copy| in_system_header(copy.ranges[0].start))
    });
    let names: Vec<_> = own
        .map(|inlined| format!("`{}`", inlined.name.display()))
        .collect();
    if !names.is_empty() {
        reporter.warn(format!(
            "inlined copies of {} were judged only as part of their callers; build with -fno-inline to judge each",
            list(names, MAX_NAMED)
        ));
    }
}

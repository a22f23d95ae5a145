//! `atomsan infer`: finds which functions are atomic, and ranks those that are not.

use std::path::Path;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Result, ensure};

use crate::cli::InferArgs;
use crate::config::{Config, ConfigFile};
use crate::files::Files;
use crate::infer::{self, Inference};
use crate::process::Program;
use crate::report::{Reporter, counted, list};
use crate::symbols::{Module, is_library_function};

const MAX_NAMED: usize = 6;

pub fn execute(args: InferArgs) -> Result<ExitCode> {
    let options = &args.options;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
    let mut files = options.check_files(Files::of_command(&args.program))?;
    let check = |path| ConfigFile::check(path, args.force, options, &mut files);
    let written = args.write.as_deref().map(check).transpose()?;
    let reporter = Reporter::new(options)?;
    let mut inference = Inference::new(config, &args.program, options, &reporter)?;
    let ran = inference
        .refine()
        .and_then(|()| inference.rank_by_data())
        .and_then(|()| inference.predict());
    reporter.add_ranked(inference.findings.ranked());
    reporter.conclude(ran.and_then(|()| conclude(&args, written, &inference, &reporter)))
}

fn conclude(
    args: &InferArgs,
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
    warn_of_inlining(&Program::find(&args.program)?.path, reporter);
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
    let runs = counted(inference.runs().into(), "run");
    reporter.note(format!(
        "{} stayed atomic through {runs}.",
        counted(atomic, "function")
    ));
    if let Some(file) = written {
        reporter.note(file.write(&infer::render(findings, inference.config()))?);
        if atomic == 0 {
            reporter.warn("the config has nothing to check until a function is moved to `atomic`");
        }
    }
    Ok(inference.failure)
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

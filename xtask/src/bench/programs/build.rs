//! Compiles each program once for each way of instrumenting it, and links it for each runtime.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::thread;

use anyhow::Result;
use clap::ValueEnum;

use super::catalog::Program;
use super::sources::Sources;
use crate::{shell, tools};

const FLAGS: [&str; 5] = ["-O2", "-g", "-DNDEBUG", "-pthread", "-w"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, ValueEnum)]
pub enum Compiler {
    Gcc,
    Clang,
}

impl Compiler {
    fn driver(self, cxx: bool) -> &'static str {
        match (self, cxx) {
            (Self::Gcc, false) => "gcc",
            (Self::Gcc, true) => "g++",
            (Self::Clang, false) => "clang-19",
            (Self::Clang, true) => "clang++-19",
        }
    }
}

/// What a program is linked with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Runtime {
    Native,
    Tsan(Compiler),
    /// The same objects as `Atomsan`, with callbacks that do nothing.
    Empty,
    Atomsan,
    /// Built with `--sync-only`.
    SyncOnly,
}

pub struct Builder {
    pub atomsan: PathBuf,
    /// For all but the two TSans.
    pub compiler: Compiler,
    /// Holds what is costly and does not depend on atomsan's runtime.
    pub cache: PathBuf,
    /// Holds the linked programs.
    pub output: PathBuf,
    pub sources: Sources,
}

pub fn require_compilers() -> Result<()> {
    tools::require(&[
        ("gcc", "gcc"),
        ("g++", "g++"),
        ("clang-19", "clang-19"),
        (
            "/usr/lib/llvm-19/lib/clang/19/lib/linux/libclang_rt.tsan-x86_64.a",
            "libclang-rt-19-dev",
        ),
    ])
}

fn drivers() -> PathBuf {
    shell::root().join("xtask/programs")
}

impl Builder {
    pub fn build(&self, program: &Program, runtime: Runtime) -> Result<PathBuf> {
        let instrumented_as = if runtime == Runtime::Empty {
            Runtime::Atomsan
        } else {
            runtime
        };
        let mut objects = self.compile_program(program, instrumented_as)?;
        if runtime == Runtime::Empty {
            let callbacks = [drivers().join("empty_callbacks.c")];
            objects.extend(self.compile(
                &callbacks,
                || self.command(Runtime::Native, false),
                "",
            )?);
        }
        let name = format!("{}-{runtime:?}", program.name)
            .replace('(', "-")
            .replace(')', "");
        let binary = self.output.join(name.to_lowercase());
        let mut link = self.command(runtime, program.is_cxx());
        shell::run(link.args(objects).args(["-lm", "-o"]).arg(&binary))?;
        Ok(binary)
    }

    fn command(&self, runtime: Runtime, cxx: bool) -> Command {
        let mut command = match runtime {
            Runtime::Native | Runtime::Empty => Command::new(self.compiler.driver(cxx)),
            Runtime::Tsan(compiler) => {
                let mut command = Command::new(compiler.driver(cxx));
                command.arg("-fsanitize=thread");
                command
            }
            Runtime::Atomsan | Runtime::SyncOnly => {
                let mut command = Command::new(&self.atomsan);
                command.arg(if cxx { "c++" } else { "cc" });
                command.args((runtime == Runtime::SyncOnly).then_some("--sync-only"));
                command.env("ATOMSAN_CC", self.compiler.driver(false));
                command.env("ATOMSAN_CXX", self.compiler.driver(true));
                command
            }
        };
        command.args(FLAGS);
        command
    }

    fn compile_program(&self, program: &Program, runtime: Runtime) -> Result<Vec<PathBuf>> {
        let (mut files, mut flags) = (vec![drivers().join(program.driver)], Vec::new());
        if let Some(library) = &program.library {
            let root = self.sources.root(library)?;
            let includes = library.includes.split_whitespace();
            flags.extend(includes.map(|path| format!("-I{}", root.join(path).display())));
            flags.extend(
                library
                    .defines
                    .split_whitespace()
                    .map(|name| format!("-D{name}")),
            );
            files.extend(self.sources.files(library)?);
        }
        let command = || {
            let mut command = self.command(runtime, program.is_cxx());
            command.args(&flags);
            command
        };
        self.compile(
            &files,
            command,
            &format!("{} for {runtime:?}", program.name),
        )
    }

    /// Compiles the files that the cache lacks, on all cores.
    fn compile(
        &self,
        files: &[PathBuf],
        command: impl Fn() -> Command + Sync,
        what: &str,
    ) -> Result<Vec<PathBuf>> {
        let settings = settings(command())?;
        let objects = files.iter().map(|file| self.object_path(file, &settings));
        let objects = objects.collect::<Result<Vec<_>>>()?;
        let missing: Vec<_> = files
            .iter()
            .zip(&objects)
            .filter(|(_, it)| !it.exists())
            .collect();
        if missing.len() > 1 {
            eprintln!("compiling {} files of {what}", missing.len());
        }
        let queue = Mutex::new(missing);
        let next = || queue.lock().expect("nothing panics under the lock").pop();
        let work = || {
            std::iter::from_fn(next)
                .try_for_each(|(file, object)| compile_one(command(), file, object))
        };
        thread::scope(|scope| {
            let cores = thread::available_parallelism()?.get();
            let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().expect("no worker panics"))
        })?;
        Ok(objects)
    }

    fn object_path(&self, file: &Path, settings: &str) -> Result<PathBuf> {
        let mut hasher = DefaultHasher::new();
        (settings, fs::read(file)?).hash(&mut hasher);
        if file.starts_with(drivers()) {
            fs::read(drivers().join("bench.h"))?.hash(&mut hasher);
        } else {
            file.hash(&mut hasher);
        }
        let stem = file.file_stem().unwrap_or_default().display();
        fs::create_dir_all(self.cache.join("objects"))?;
        Ok(self
            .cache
            .join(format!("objects/{stem}-{:016x}.o", hasher.finish())))
    }
}

/// The compiler's version and the options that it ends up with, `atomsan cc`'s included.
/// Paths are left out, so that checkouts can share a cache.
fn settings(mut command: Command) -> Result<String> {
    let dry_run = command
        .args(["-###", "-S", "-x", "c", "/dev/null", "-o", "-"])
        .output()?;
    let text = String::from_utf8_lossy(&dry_run.stderr);
    anyhow::ensure!(dry_run.status.success(), "{command:?} failed: {text}");
    Ok(text
        .split_whitespace()
        .filter(|word| !word.contains('/'))
        .collect())
}

/// An interrupted compiler must not leave half an object in the cache.
fn compile_one(mut command: Command, file: &Path, object: &Path) -> Result<()> {
    let draft = object.with_extension(format!("{}.o", std::process::id()));
    shell::run(command.arg("-c").arg(file).arg("-o").arg(&draft))?;
    Ok(fs::rename(draft, object)?)
}

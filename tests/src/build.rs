//! Compiling the programs under `tests/programs`.

use std::ffi::{OsStr, OsString};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Process, available, binary, repository, which};

/// Where `cargo xtask test-kernels` has programs kept for its guests, which have no compiler.
fn cache() -> Option<PathBuf> {
    std::env::var_os("ATOMSAN_TEST_PROGRAMS").map(PathBuf::from)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compiler {
    Gcc,
    Clang,
}

impl Compiler {
    /// Both, or gcc alone where clang is missing, which is said aloud and fails CI.
    /// Emulated guests are slow, so they get gcc alone.
    pub fn all() -> Vec<Self> {
        if cache().is_some() {
            return vec![Self::Gcc];
        }
        let clang = available(which(Self::Clang.driver(false)).is_some(), "clang");
        [Self::Gcc]
            .into_iter()
            .chain(clang.then_some(Self::Clang))
            .collect()
    }

    /// The command that compiles C, or C++.
    pub fn driver(self, cxx: bool) -> &'static str {
        let drivers = match self {
            Self::Gcc => ["gcc", "g++"],
            Self::Clang if which("clang-19").is_some() => ["clang-19", "clang++-19"],
            Self::Clang => ["clang", "clang++"],
        };
        drivers[usize::from(cxx)]
    }
}

/// One compiler invocation: gcc with `-g -pthread`, `steps.h` and `atomsan.h`, unless changed.
#[derive(Clone, Debug)]
pub struct Build {
    source: PathBuf,
    compiler: Compiler,
    flags: Vec<OsString>,
    instrumented: bool,
    name: OsString,
}

impl Build {
    /// `source` is absolute, or below `tests/programs`. Anything but `.c` is C++.
    pub fn new(source: impl AsRef<Path>) -> Self {
        let source = repository("tests/programs").join(source);
        let name = source.file_stem().expect("a file name").to_owned();
        Self {
            source,
            compiler: Compiler::Gcc,
            flags: Vec::new(),
            instrumented: false,
            name,
        }
    }

    /// This build by each compiler, at `-O0` and `-O2`.
    pub fn matrix(&self) -> Vec<Self> {
        let levels =
            |compiler| ["-O0", "-O2"].map(|level| self.clone().compiler(compiler).flag(level));
        Compiler::all().into_iter().flat_map(levels).collect()
    }

    pub fn compiler(mut self, compiler: Compiler) -> Self {
        self.compiler = compiler;
        self
    }

    /// Flags follow the source, so libraries and more sources work too.
    pub fn flag(self, flag: impl AsRef<OsStr>) -> Self {
        self.flags([flag])
    }

    pub fn flags(mut self, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.flags
            .extend(flags.into_iter().map(|flag| flag.as_ref().to_owned()));
        self
    }

    /// Compiles through `atomsan cc` or `atomsan c++`.
    pub fn instrumented(mut self) -> Self {
        self.instrumented = true;
        self
    }

    /// Names the output, such as `libplugin.so`.
    pub fn named(mut self, name: &str) -> Self {
        self.name = name.into();
        self
    }

    #[track_caller]
    pub fn compile(&self) -> Program {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join(&self.name);
        match cache() {
            Some(cache) => self.copy_from(&cache, &path),
            None => self.compile_to(&path),
        }
        Program { path, directory }
    }

    /// Compiles the program into `cache` first, if it is not there.
    fn copy_from(&self, cache: &Path, path: &Path) {
        let mut hasher = DefaultHasher::new();
        (self.compiler as u8, self.instrumented, &self.name).hash(&mut hasher);
        // A generated source has a new path in each run, so a file counts by its contents.
        for argument in self.flags.iter().map(Path::new).chain([&*self.source]) {
            match std::fs::read(argument) {
                Ok(contents) => contents.hash(&mut hasher),
                Err(_) => argument.hash(&mut hasher),
            }
        }
        let cached = cache.join(format!("{:016x}", hasher.finish()));
        if !cached.exists() {
            // Another test may be compiling the same program.
            let directory = TempDir::new_in(cache).unwrap();
            let output = directory.path().join(&self.name);
            self.compile_to(&output);
            std::fs::rename(output, &cached).unwrap();
        }
        // A file that this process had open for writing could fail to execute, with ETXTBSY.
        let copied = Process::spawn(Command::new("cp").arg(cached).arg(path)).finish();
        copied.assert_code(0);
    }

    #[track_caller]
    fn compile_to(&self, path: &Path) {
        let mut command = self.driver();
        command.args(["-g", "-pthread"]);
        for headers in ["tests/programs", "include"] {
            command.arg("-I").arg(repository(headers));
        }
        command
            .arg(&self.source)
            .args(&self.flags)
            .arg("-o")
            .arg(path);
        // Shown when a test fails, to tell which build of a matrix it was.
        println!("{command:?}");
        Process::spawn(&mut command).finish().assert_code(0);
    }

    fn driver(&self) -> Command {
        let cxx = self
            .source
            .extension()
            .is_none_or(|extension| extension != "c");
        let driver = self.compiler.driver(cxx);
        if !self.instrumented {
            return Command::new(driver);
        }
        let (wrapper, variable) = if cxx {
            ("c++", "ATOMSAN_CXX")
        } else {
            ("cc", "ATOMSAN_CC")
        };
        let mut command = Command::new(binary());
        command.arg(wrapper).env(variable, driver);
        command
    }
}

/// A compiled file in a directory of its own, which is removed on drop.
pub struct Program {
    path: PathBuf,
    directory: TempDir,
}

impl Program {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Also a place for a test's other files.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn command(&self) -> Command {
        Command::new(&self.path)
    }

    /// Starts it without atomsan.
    pub fn spawn(&self) -> Process {
        Process::spawn(&mut self.command())
    }
}

impl AsRef<OsStr> for Program {
    fn as_ref(&self) -> &OsStr {
        self.path.as_os_str()
    }
}

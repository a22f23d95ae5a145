//! Turning a compiler's command line into one that builds an instrumented program.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::arguments::{Arguments, Goal};
use super::{Store, sync_only};

/// Set for the compiler, so that we notice if it is really atomsan again.
const NESTED: &str = "ATOMSAN_WRAPPING";

const GCC_KEEPS_HOOKS: &str = "atomsan: note: gcc cannot leave out the hooks on plain accesses, so \
    --sync-only switches them off at run time; a build with clang runs faster";

const GCC_FLAGS: &[&str] = &[
    // The runtime does handle the fences that this warns of, and -Werror would stop the build.
    "-Wno-tsan",
    // A function that is merged with its twin, or cut in two, cannot be atomic by itself.
    "-fno-ipa-icf",
    "-fno-partial-inlining",
    // Nor can one that is inlined, so only those declared `inline` are. No -O level undoes these.
    "-fno-inline-functions",
    "-fno-inline-small-functions",
    "-fno-inline-functions-called-once",
    // As at -O2. The runtime needs room to overwrite the empty markers of a `[[region]]`.
    "-falign-functions=16",
    // This pass runs after the hooks are placed, and turns `memcmp` and `strcmp` into plain loads.
    "-fno-optimize-strlen",
];
/// Keeps a comparison with a short literal a call. Older versions do so anyway, and reject this.
const GCC_9_FLAG: &str = "--param=builtin-string-cmp-inline-length=0";
const CLANG_FLAGS: &[&str] = &[
    // ThreadSanitizer can do without the read in `x++`, but a lost update cannot.
    "-mllvm",
    "-tsan-compound-read-before-write",
    // clang gives no hook to a vector access that is masked or over 16 bytes. `-fno-vectorize`
    // would be undone by a later `-O2`.
    "-mllvm",
    "-vectorize-loops=false",
    "-mllvm",
    "-vectorize-slp=false",
    "-mprefer-vector-width=128",
    // An inlined function cannot be atomic by itself, so only those declared `inline` are.
    "-finline-hint-functions",
    // Two calls that are merged into one lose the inlined frames that say whose code each is.
    "-mllvm",
    "-simplifycfg-sink-common=false",
    "-mllvm",
    "-simplifycfg-hoist-common=false",
    "-mllvm",
    "-enable-tail-merge=false",
    "-fno-sanitize-link-runtime",
    // Ours are unused when it only assembles or links.
    "-Qunused-arguments",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    C,
    Cxx,
}

impl Language {
    /// The variable that picks the compiler. `CC` cannot, since it is what names atomsan.
    fn variable(self) -> &'static str {
        match self {
            Self::C => "ATOMSAN_CC",
            Self::Cxx => "ATOMSAN_CXX",
        }
    }

    fn defaults(self) -> [&'static str; 3] {
        match self {
            Self::C => ["cc", "gcc", "clang"],
            Self::Cxx => ["c++", "g++", "clang++"],
        }
    }
}

/// The real compiler: gcc or clang, perhaps behind a launcher such as ccache.
pub struct Compiler {
    /// Never empty.
    words: Vec<OsString>,
}

impl Compiler {
    pub fn find(language: Language) -> Result<Self> {
        let variable = language.variable();
        let [_, gcc, clang] = language.defaults();
        ensure!(
            std::env::var_os(NESTED).is_none(),
            "the compiler that atomsan started is atomsan again; set {variable} to a real one, such as {gcc}"
        );
        let chosen = std::env::var_os(variable).unwrap_or_default();
        let mut words = match Path::new(&chosen).is_file() {
            true => vec![chosen],
            false => shlex::bytes::Shlex::new(chosen.as_bytes())
                .map(OsString::from_vec)
                .collect(),
        };
        if words.is_empty() {
            let installed = language
                .defaults()
                .into_iter()
                .find(|name| locate(name.as_ref()).is_some());
            let missing =
                || format!("no compiler found: install {gcc} or {clang}, or set {variable}");
            words.push(installed.with_context(missing)?.into());
        }
        ensure!(
            locate(&words[0]).is_some(),
            "{variable} names {}, which is not installed; set it to a compiler such as {gcc}, or unset it",
            words[0].display()
        );
        Ok(Self { words })
    }

    /// The command that does what `given` asks, instrumented and linked to the runtime.
    pub fn command(&self, given: &[OsString]) -> Result<Command> {
        let (is_sync_only, given) = sync_only::take_flag(given);
        let given = &given[..];
        let arguments = Arguments::new(given);
        let goal = arguments.goal();
        let mut command = self.plain();
        if goal == Goal::Information {
            command.args(given);
            return Ok(command);
        }
        refuse_unsupported(&arguments, goal)?;
        ensure!(
            !(goal == Goal::Executable && arguments.needs_ubsan() && self.is_clang()),
            "clang has the library for -fsanitize=undefined inside ThreadSanitizer's, which atomsan replaces\n\
             remove the flag, add -fsanitize-trap=undefined, or build with gcc"
        );

        // Ours come first, so that the user's can override them.
        let store = Store::open()?;
        command.args(self.instrumentation(&store)?);
        command.args(self.sync_only_flags(is_sync_only, &arguments, goal)?);
        // Reports need lines, and only debug information shows that a function was inlined.
        command.args((!arguments.chooses_debug_level()).then_some("-g"));
        command.arg("-idirafter").arg(store.include_directory()?);
        match goal {
            Goal::Information | Goal::Compilation => command.args(given),
            Goal::Executable => command
                .args(link_runtime(&store)?)
                .args(given)
                .args(["-lpthread", "-ldl"]),
            Goal::SharedLibrary => {
                // One runtime serves the process, so a library leaves its calls to the executable.
                command.arg(joined("-L", &store.runtime()?.directory));
                command.args(
                    arguments
                        .allowing_undefined_symbols()
                        .as_deref()
                        .unwrap_or(given),
                )
            }
        };
        Ok(command)
    }

    /// The flags with which the compiler gives as many accesses as it can a hook.
    fn instrumentation(&self, store: &Store) -> Result<Vec<OsString>> {
        let headers = store.wrapper_headers()?;
        let mut flags = vec![
            "-fsanitize=thread".into(),
            joined("-isystem", &headers.join("cxx")),
        ];
        if self.is_clang() {
            flags.extend(CLANG_FLAGS.iter().map(OsString::from));
            return Ok(flags);
        }
        flags.extend(GCC_FLAGS.iter().map(OsString::from));
        flags.extend((self.major_version() >= Some(9)).then(|| GCC_9_FLAG.into()));
        // Reports leave out the frames of system headers, which they know by their paths.
        let mut as_system = joined("-fdebug-prefix-map=", &headers);
        as_system.push("=/usr/include/atomsan");
        flags.extend([joined("-isystem", &headers.join("gcc")), as_system]);
        Ok(flags)
    }

    /// The flags for `--sync-only`. The user may also have left the hooks out with clang's own flag.
    fn sync_only_flags(
        &self,
        is_asked: bool,
        arguments: &Arguments,
        goal: Goal,
    ) -> Result<Vec<String>> {
        let mut flags = Vec::new();
        let drops_hooks = is_asked || arguments.any_of(sync_only::NO_PLAIN_HOOKS).is_some();
        if drops_hooks && self.is_clang() {
            if let Some(flag) = arguments.any_of(sync_only::DO_NOT_RECORD) {
                bail!(
                    "{flag} would hide that plain accesses have no hooks; remove it, or build without --sync-only"
                );
            }
            flags.extend([sync_only::NO_PLAIN_HOOKS, sync_only::RECORD_COMMAND].map(String::from));
        } else if is_asked && goal == Goal::Executable {
            // Only here, since once for each file would drown a build's own warnings.
            eprintln!("{GCC_KEEPS_HOOKS}");
        }
        flags.extend((is_asked && goal == Goal::Executable).then(sync_only::link_flag));
        Ok(flags)
    }

    fn major_version(&self) -> Option<u32> {
        let output = self.plain().arg("-dumpversion").output().ok()?;
        let version = String::from_utf8(output.stdout).ok()?;
        version.trim().split('.').next()?.parse().ok()
    }

    fn plain(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).env(NESTED, "1");
        command
    }

    /// Starting clang to ask it is slow, so the name decides where it can.
    fn is_clang(&self) -> bool {
        let programs = self
            .words
            .iter()
            .filter_map(|word| locate(word)?.canonicalize().ok());
        for program in programs {
            let name = program.file_name().unwrap_or_default().to_string_lossy();
            if ["clang", "gcc", "g++"]
                .iter()
                .any(|family| name.contains(family))
            {
                return name.contains("clang");
            }
        }
        let version = self.plain().arg("--version").output();
        version.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains("clang"))
    }
}

/// The compiler arguments that put the runtime into an executable, in place of ThreadSanitizer's.
fn link_runtime(store: &Store) -> Result<Vec<OsString>> {
    let runtime = store.runtime()?;
    Ok(vec![
        joined("-B", &runtime.directory),
        joined("-L", &runtime.directory),
        // As a plain input, the object could be taken for source code because of a `-x`.
        "-Xlinker".into(),
        runtime.object.into(),
        "-Xlinker".into(),
        joined("--dynamic-list=", &runtime.exports),
    ])
}

fn refuse_unsupported(arguments: &Arguments, goal: Goal) -> Result<()> {
    if let Some(flag) = arguments.any_of("-m32 -mx32 -m16") {
        bail!("{flag} is not supported: atomsan checks x86-64 programs only");
    }
    if let Some(flag) = arguments
        .any_of("-static --static -static-pie")
        .filter(|_| goal == Goal::Executable)
    {
        bail!(
            "{flag} is not supported: the runtime needs the shared C library, to intercept threads and locks\n\
             remove {flag} (-static-libgcc and -static-libstdc++ are fine), or build with the plain compiler \
             and trace the program with `sudo atomsan run`"
        );
    }
    Ok(())
}

fn joined(flag: &str, path: &Path) -> OsString {
    OsString::from_iter([flag.as_ref(), path.as_os_str()])
}

fn locate(program: &OsStr) -> Option<PathBuf> {
    crate::process::Program::find(&[program.into()])
        .ok()
        .map(|program| program.path)
}

//! Choosing the debug files to fetch through debuginfod.
//!
//! They are fetched before the program is started or the process is touched, so that no download
//! ever keeps it waiting.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::config::{Config, Pattern, Resolver};
use crate::imports::is_debugger;
use crate::report::Reporter;
use crate::symbols::{AddressSpace, Download, Module, has_debuginfod};

/// How the names of the functions that start threads or take locks begin.
const THREAD_FUNCTIONS: &str = "pthread_create pthread_mutex_ pthread_rwlock_ pthread_spin_ \
    thrd_create mtx_ _ZNSt6thread";
/// How the names begin of programs that use threads, but are there to start the user's.
const RUNNERS: &str = "ctest cmake ninja cargo bazel python perl";
const LIBRARY_DIRECTORIES: &str =
    "/usr/local/lib:/usr/lib/x86_64-linux-gnu:/lib/x86_64-linux-gnu:/usr/lib64:/lib64:/usr/lib";

/// For a running process.
pub fn fetch_for_process(pid: u32, config: &Config, reporter: &Reporter) {
    let mut space = AddressSpace::default();
    if !has_debuginfod() || space.refresh(pid).is_err() {
        return;
    }
    // Without the process, there is an error to come from whatever looks at it next.
    if let Ok(program) = Module::open(format!("/proc/{pid}/exe").as_ref()) {
        let mapped = space.mapped().iter().map(|it| it.module.clone());
        let libraries = mapped.filter(|it| !Arc::ptr_eq(it, &program)).collect();
        // A hunt may find its candidates in any library.
        let wants_all = config.names_nothing_atomic();
        fetch_for(Some(&program), libraries, config, wants_all, reporter);
    }
}

/// For a program that is about to start.
pub(super) fn fetch_for_program(path: &Path, config: &Config, reporter: &Reporter) {
    let Some(program) = has_debuginfod().then(|| Module::open(path).ok()).flatten() else {
        return;
    };
    let name = program.file_name();
    let is_runner = RUNNERS.split(' ').any(|runner| name.starts_with(runner));
    // `*` is meant for the user's own program, and an installed one may only be starting that.
    let is_meant = !program.is_installed()
        || uses_threads(&program)
            && !(is_runner || is_debugger(&program))
            && config.patterns().any(|it| it.text() != "*");
    let libraries = linked_libraries(&program);
    fetch_for(
        is_meant.then_some(&program),
        libraries,
        config,
        false,
        reporter,
    );
}

/// Fetches for the program and for the libraries in which the config names something. Then, while a
/// pattern has matched nothing or with `wants_all`, it tries the stripped libraries that use threads.
/// `program` is `None` if it is not what the config is about.
fn fetch_for(
    program: Option<&Arc<Module>>,
    mut libraries: Vec<Arc<Module>>,
    config: &Config,
    wants_all: bool,
    reporter: &Reporter,
) {
    let fetch = |module: &Arc<Module>| {
        module.fetch_debug_file(&|download| match download {
            Download::Started(text) => reporter.note(text),
            Download::Failed(text) => reporter.warn(text),
        })
    };
    let mut unmatched: HashSet<_> = config.patterns().cloned().collect();
    unmatched.retain(|pattern| pattern.text() != "*");
    let mut is_named = |module: &Arc<Module>| {
        let matched = matched_in(module, config);
        unmatched.retain(|pattern| !matched.contains(pattern));
        (!matched.is_empty(), unmatched.is_empty())
    };
    let mut all_matched = program.is_some_and(|it| is_named(&fetch(it)).1);
    libraries.retain(|library| !library.is_toolchain_library());
    let mut others = Vec::new();
    for library in libraries {
        if is_named(&library).0 {
            (_, all_matched) = is_named(&fetch(&library));
        } else if program.is_some() && !library.has_symbols() && uses_threads(&library) {
            others.push(library);
        }
    }
    for library in others {
        all_matched = all_matched && !wants_all || is_named(&fetch(&library)).1;
    }
}

/// The patterns other than `*` that match something in `module`.
fn matched_in(module: &Arc<Module>, config: &Config) -> Vec<Pattern> {
    let mut config = config.clone();
    config.atomic.retain(|pattern| pattern.text() != "*");
    let resolver = Resolver::new(config);
    resolver.resolve(module);
    let unmatched: HashSet<_> = resolver.unmatched().into_iter().collect();
    let patterns = resolver.config().patterns();
    patterns
        .filter(|pattern| !unmatched.contains(pattern))
        .cloned()
        .collect()
}

fn uses_threads(module: &Module) -> bool {
    module.import_slots().iter().any(|(_, symbol)| {
        let mut prefixes = THREAD_FUNCTIONS.split(' ');
        prefixes.any(|prefix| symbol.starts_with(prefix))
    })
}

/// The libraries that the dynamic linker is likely to load with `program`, nearest first. A wrong
/// guess does no harm, since debug files go by build id.
fn linked_libraries(program: &Arc<Module>) -> Vec<Arc<Module>> {
    let from_environment = std::env::var("LD_LIBRARY_PATH").ok();
    let (mut modules, mut seen) = (vec![program.clone()], HashSet::new());
    let mut next = 0;
    while let Some(module) = modules.get(next).cloned() {
        next += 1;
        let asked = module.dependencies();
        let origin = module.path().parent().unwrap_or(Path::new("/"));
        let origin = origin.to_string_lossy();
        let lists = [&asked.rpath, &from_environment, &asked.runpath];
        let lists = lists.into_iter().flatten().map(String::as_str);
        let directories: Vec<PathBuf> = lists
            .chain([LIBRARY_DIRECTORIES])
            .flat_map(|list| list.split(':'))
            .map(|it| it.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin))
            .map(PathBuf::from)
            .collect();
        for name in asked.needed.iter().filter(|it| seen.insert(it.to_string())) {
            let mut paths = directories.iter().map(|directory| directory.join(name));
            modules.extend(paths.find_map(|path| Module::open(&path).ok()));
        }
    }
    modules.split_off(1)
}

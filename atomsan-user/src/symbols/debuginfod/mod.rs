//! A debuginfod client, with the variables and the cache of the one that gdb and perf use.
//!
//! Nothing here happens unasked: opening a module never waits for the network. A command calls
//! [`fetch`] for the few modules that it needs, while no process is waiting for it.

mod cache;
mod server;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use self::cache::Entry;
use self::server::{Failure, Server};
use super::elf::{Elf, open_regular};

static SERVERS: LazyLock<Vec<Server>> =
    LazyLock::new(|| Server::list(&std::env::var("DEBUGINFOD_URLS").unwrap_or_default()));

/// Each build id that has been asked for, with its file if there is one.
static REQUESTED: Mutex<BTreeMap<Vec<u8>, Option<PathBuf>>> = Mutex::new(BTreeMap::new());

/// What the user should hear about a download.
pub enum Download {
    Started(String),
    Failed(String),
}

/// Whether `DEBUGINFOD_URLS` names a server.
pub fn has_debuginfod() -> bool {
    !SERVERS.is_empty()
}

fn requested() -> MutexGuard<'static, BTreeMap<Vec<u8>, Option<PathBuf>>> {
    REQUESTED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The debug file that [`fetch`] has found. The rest of the cache is left alone, so that what a
/// pattern matches does not depend on what the user once opened in gdb.
pub(super) fn fetched(id: &[u8]) -> Option<Elf> {
    let path = requested().get(id)?.clone()?;
    open(&path, id)
}

fn open(path: &Path, id: &[u8]) -> Option<Elf> {
    let file = Elf::map(&open_regular(path).ok()?, path).ok()?;
    (file.build_id() == Some(id)).then_some(file)
}

/// Makes the debug file with this build id available to [`fetched`], from the cache or a server.
/// Only the first call for an id does anything. `name` is for messages.
pub(super) fn fetch(id: &[u8], name: &str, tell: &dyn Fn(Download)) -> Option<Elf> {
    if has_debuginfod() && !id.is_empty() && !requested().contains_key(id) {
        let path = find(id, name, tell).unwrap_or_else(|error| {
            tell(Download::Failed(format!(
                "cannot store debug information for {name}: {error}; \
                 set DEBUGINFOD_CACHE_PATH to a directory that you can write"
            )));
            None
        });
        requested().insert(id.into(), path);
    }
    fetched(id)
}

fn find(id: &[u8], name: &str, tell: &dyn Fn(Download)) -> std::io::Result<Option<PathBuf>> {
    let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
    let entry = Entry::new(&hex)?;
    if open(entry.path(), id).is_some() {
        return Ok(Some(entry.path().into()));
    }
    if entry.is_recent_miss() {
        return Ok(None);
    }
    let mut misses = 0;
    for server in SERVERS.iter().filter(|server| server.is_reachable()) {
        let mut file = entry.scratch_file()?;
        tell(Download::Started(format!(
            "downloading debug information for {name} from {server}"
        )));
        let reason = match server.download(&hex, &file) {
            Ok(()) => match Elf::map(&file, entry.path()).map(|it| it.build_id() == Some(id)) {
                Ok(true) => {
                    entry.store(&mut file)?;
                    return Ok(Some(entry.path().into()));
                }
                Ok(false) => "it sent the file of another build".into(),
                Err(_) => "it sent something that is not a debug file".into(),
            },
            Err(Failure::NotFound) => {
                misses += 1;
                continue;
            }
            Err(Failure::Other(reason)) => reason,
        };
        tell(Download::Failed(format!(
            "no debug information for {name} from {server}: {reason}"
        )));
    }
    if misses == SERVERS.len() {
        entry.store(&mut std::io::empty())?;
    }
    Ok(None)
}

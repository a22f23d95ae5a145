//! The cache that all debuginfod clients share. A debug file is at `BUILD_ID/debuginfo`, and an
//! empty file there says that no server had it.

use std::fs::{DirBuilder, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::files::Owner;

/// How long the servers are not asked again for a file that they did not have.
const MISS_LIFETIME: Duration = Duration::from_secs(600);

/// The place of one debug file.
pub struct Entry {
    directory: PathBuf,
    path: PathBuf,
    /// Whose cache it is, if we are root and it is not root's.
    owner: Option<Owner>,
}

impl Entry {
    pub fn new(build_id: &str) -> io::Result<Self> {
        let root = root().ok_or_else(|| io::Error::other("HOME is not set"))?;
        let root = std::path::absolute(root)?;
        let directory = root.join(build_id);
        Ok(Self {
            owner: owner(&root),
            path: directory.join("debuginfo"),
            directory,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_recent_miss(&self) -> bool {
        let miss = self.path.metadata().ok().filter(|it| it.len() == 0);
        miss.and_then(|it| it.modified().ok()?.elapsed().ok())
            .is_some_and(|age| age < MISS_LIFETIME)
    }

    /// A file with no name, so that a download that is interrupted leaves nothing behind.
    pub fn scratch_file(&self) -> io::Result<File> {
        let _owner = self.owner.map(FileSystemUser::switch_to);
        let mut directories = DirBuilder::new();
        directories.recursive(true).mode(0o700);
        directories.create(&self.directory)?;
        tempfile::tempfile_in(&self.directory)
    }

    /// Replaces the entry in one step, since other clients may be reading it.
    pub fn store(&self, contents: &mut (impl Read + Seek)) -> io::Result<()> {
        let _owner = self.owner.map(FileSystemUser::switch_to);
        let mut draft = tempfile::NamedTempFile::new_in(&self.directory)?;
        contents.rewind()?;
        io::copy(contents, draft.as_file_mut())?;
        draft.persist(&self.path)?;
        Ok(())
    }
}

fn root() -> Option<PathBuf> {
    let variable = |name| {
        let value = std::env::var_os(name).filter(|value| !value.is_empty());
        value.map(PathBuf::from)
    };
    let home = variable("HOME");
    let old = home.as_ref().map(|it| it.join(".debuginfod_client_cache"));
    let caches = variable("XDG_CACHE_HOME").or(home.map(|it| it.join(".cache")));
    variable("DEBUGINFOD_CACHE_PATH")
        .or(old.filter(|it| it.is_dir()))
        .or(caches.map(|it| it.join("debuginfod_client")))
}

/// The cache belongs to whoever owns the directory that it is, or will be made, in. One that is to
/// be made in a directory for all, such as `/tmp`, belongs to the user who ran sudo.
fn owner(root: &Path) -> Option<Owner> {
    if !rustix::process::geteuid().is_root() {
        return None;
    }
    let existing = root.ancestors().find_map(|it| it.metadata().ok())?;
    match existing.uid() {
        0 => Owner::invoking().filter(|_| existing.mode() & libc::S_IWOTH != 0),
        uid => Some(Owner {
            uid,
            gid: existing.gid(),
        }),
    }
}

/// Until it is dropped, this thread has another user's rights to files, and creates them as that
/// user. Unlike a `chown` afterwards, this never lets a link in the cache redirect root's writes.
struct FileSystemUser {
    previous: Owner,
}

impl FileSystemUser {
    fn switch_to(user: Owner) -> Self {
        Self {
            previous: set_file_system_user(user),
        }
    }
}

impl Drop for FileSystemUser {
    fn drop(&mut self) {
        set_file_system_user(self.previous);
    }
}

/// Returns the previous one.
fn set_file_system_user(user: Owner) -> Owner {
    // SAFETY: both calls take only a number, and change only this thread's credentials.
    unsafe {
        Owner {
            gid: libc::setfsgid(user.gid) as u32,
            uid: libc::setfsuid(user.uid) as u32,
        }
    }
}

//! The directory with the host's socket and the shared runtime.
//!
//! Only we can write it. Anyone can enter it, since under sudo the program runs as another user.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{StatVfsMountFlags, statvfs};
use tempfile::TempDir;

use super::libtsan;

const PREFIX: &str = "atomsan-run-";
const SOCKET: &str = "socket";
/// A socket's whole path has room for 107 bytes.
const MAX_PARENT_LENGTH: usize = 80;

pub(super) struct Scratch {
    directory: TempDir,
    /// Locked while the directory is in use.
    lock: File,
}

impl Scratch {
    pub fn create() -> Result<(Self, UnixListener)> {
        let mut created = Err(io::ErrorKind::NotFound.into());
        for parent in parents() {
            created = created.or_else(|_| Self::create_in(&parent));
        }
        created.context("cannot create a temporary directory; set TMPDIR to one that you can write")
    }

    fn create_in(parent: &Path) -> io::Result<(Self, UnixListener)> {
        remove_abandoned(parent);
        let mut builder = tempfile::Builder::new();
        let directory = builder
            .prefix(PREFIX)
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent)?;
        let scratch = Self {
            lock: File::open(&directory)?,
            directory,
        };
        // Where there are no locks, nobody can take it for abandoned either.
        let _ = scratch.lock.lock();
        libtsan::unpack(scratch.path())?;
        let listener = UnixListener::bind(scratch.socket())?;
        fs::set_permissions(scratch.socket(), Permissions::from_mode(0o666))?;
        fs::set_permissions(scratch.path(), Permissions::from_mode(0o711))?;
        Ok((scratch, listener))
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn socket(&self) -> PathBuf {
        self.path().join(SOCKET)
    }
}

/// The best first.
fn parents() -> Vec<PathBuf> {
    let mut parents = vec![
        std::env::temp_dir(),
        "/tmp".into(),
        "/var/tmp".into(),
        "/dev/shm".into(),
    ];
    parents.retain(|parent| {
        let name = parent.to_string_lossy();
        // Colons and spaces separate the entries of the dynamic linker's variables.
        parent.is_absolute() && name.len() <= MAX_PARENT_LENGTH && !name.contains([':', ';', ' '])
    });
    // Only a program linked to libtsan needs to run code from there.
    parents.sort_by_key(|parent| {
        statvfs(parent).is_ok_and(|fs| fs.f_flag.contains(StatVfsMountFlags::NOEXEC))
    });
    parents
}

/// Clears up after an atomsan that was killed. The socket is made only after the lock is taken.
fn remove_abandoned(parent: &Path) {
    let user = rustix::process::geteuid().as_raw();
    for entry in parent.read_dir().into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry
                .metadata()
                .is_ok_and(|stat| stat.is_dir() && stat.uid() == user)
            && entry.path().join(SOCKET).exists()
            && File::open(entry.path()).is_ok_and(|directory| directory.try_lock().is_ok())
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removes_only_what_a_killed_atomsan_left() {
        let parent = tempfile::tempdir_in("/tmp").unwrap();
        let create = || Scratch::create_in(parent.path()).unwrap().0;
        let (living, killed) = (create(), create());
        killed.lock.unlock().unwrap();
        create();
        assert!(living.socket().exists());
        assert!(!killed.path().exists());
    }
}

//! Unpacking files for the compiler, where nobody else can change them.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::embedded;

const WRITABLE_BY_OTHERS: u32 = 0o022;
const STICKY: u32 = 0o1000;

/// A directory in the user's cache. Its paths are stable, because build systems store them.
pub struct Store {
    root: PathBuf,
}

/// What the linker needs.
pub struct RuntimeFiles {
    /// Also holds empty stand-ins for the files that gcc links for `-fsanitize=thread`.
    pub directory: PathBuf,
    pub object: PathBuf,
    pub exports: PathBuf,
}

impl Store {
    pub fn open() -> Result<Self> {
        let variable = |name| {
            std::env::var_os(name)
                .map(PathBuf::from)
                .filter(|path| path.is_absolute())
        };
        let cache = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
        let shared = format!("atomsan-{}", user());
        let candidates = cache.map(|cache| cache.join("atomsan")).into_iter();
        let mut refusals = String::new();
        for root in candidates.chain([std::env::temp_dir().join(shared)]) {
            match private_directory(&root) {
                Ok(root) => return Ok(Self { root }),
                Err(error) => refusals += &format!("\n  {}: {error}", root.display()),
            }
        }
        bail!(
            "there is no safe place to unpack the runtime:{refusals}\nset XDG_CACHE_HOME to a directory that only you can write"
        )
    }

    /// The directory that holds `atomsan.h`.
    pub fn include_directory(&self) -> Result<PathBuf> {
        self.unpack("include", &[("atomsan.h", embedded::HEADER.as_bytes())])
    }

    /// The directory whose `cxx` and `gcc` hold the headers that wrap the system's.
    pub fn wrapper_headers(&self) -> Result<PathBuf> {
        self.unpack("headers", embedded::WRAPPER_HEADERS)
    }

    pub fn runtime(&self) -> Result<RuntimeFiles> {
        let (object, exports) = ("atomsan_rt.o", "exports.list");
        let directory = self.unpack(
            "runtime",
            &[
                (object, &embedded::static_runtime()),
                (exports, embedded::export_list().as_bytes()),
                ("libtsan.a", b"!<arch>\n"),
                ("libtsan_preinit.o", b"/* An empty linker script. */\n"),
            ],
        )?;
        Ok(RuntimeFiles {
            object: directory.join(object),
            exports: directory.join(exports),
            directory,
        })
    }

    /// A script that runs `atomsan cc`. rustc takes a linker without arguments, and chooses its
    /// flags by the name `cc`. The path changes with the runtime, which makes Cargo link again.
    pub fn linker_script(&self) -> Result<PathBuf> {
        let binary = std::env::current_exe()?;
        let quoted = shlex::bytes::try_quote(binary.as_os_str().as_bytes())?;
        let directory = self.runtime()?.directory;
        install(
            &directory,
            "cc",
            &[b"#!/bin/sh\nexec ", &*quoted, b" cc \"$@\"\n"].concat(),
        )?;
        let script = directory.join("cc");
        fs::set_permissions(&script, fs::Permissions::from_mode(0o700))?;
        Ok(script)
    }

    /// Names the directory after its contents, so that releases and parallel jobs never clash.
    fn unpack(&self, kind: &str, files: &[(&str, &[u8])]) -> Result<PathBuf> {
        let mut checksum = crc32fast::Hasher::new();
        files
            .iter()
            .for_each(|(_, contents)| checksum.update(contents));
        let directory = self
            .root
            .join(format!("{kind}-{:08x}", checksum.finalize()));
        for (name, contents) in files {
            install(&directory, name, contents)
                .with_context(|| format!("cannot unpack {name} into {}", directory.display()))?;
        }
        Ok(directory)
    }
}

fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

fn create(directory: &Path) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
}

fn install(directory: &Path, name: &str, contents: &[u8]) -> io::Result<()> {
    let path = directory.join(name);
    if fs::read(&path).is_ok_and(|found| found == contents) {
        return Ok(());
    }
    create(path.parent().unwrap_or(directory))?;
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    draft.write_all(contents)?;
    draft.persist(path)?;
    Ok(())
}

/// Creates `directory` and gives its real path, if no other user can write or replace it.
fn private_directory(directory: &Path) -> io::Result<PathBuf> {
    // Checked first, so that root under `sudo -E` leaves nothing in the user's home.
    let existing = directory
        .ancestors()
        .skip(1)
        .find_map(|parent| parent.canonicalize().ok());
    let parent = existing.unwrap_or_default();
    check_parents(&parent)?;
    create(directory)?;
    let stat = fs::symlink_metadata(directory)?;
    if !stat.is_dir() || stat.uid() != user() || stat.mode() & WRITABLE_BY_OTHERS != 0 {
        return Err(io::Error::other(
            "it is a link, or another user can write it",
        ));
    }
    directory.canonicalize()
}

fn check_parents(directory: &Path) -> io::Result<()> {
    // In a user namespace, the real root's directories belong to an unmapped id, as `/` does.
    let owners = [user(), 0, fs::metadata("/")?.uid()];
    for parent in directory.ancestors() {
        let stat = fs::metadata(parent)?;
        // Many systems give each user a group, and make directories that it can write.
        let own_group = stat.gid() == rustix::process::getegid().as_raw() && stat.gid() == user();
        let writers = if own_group { 0o002 } else { WRITABLE_BY_OTHERS };
        if !owners.contains(&stat.uid()) || stat.mode() & writers != 0 && stat.mode() & STICKY == 0
        {
            return Err(io::Error::other(format!(
                "another user can write {}",
                parent.display()
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn refuses_directories_that_others_can_change() {
        let scratch = tempfile::tempdir().unwrap();
        let path = |name| scratch.path().join(name);
        assert!(private_directory(&path("new/cache")).is_ok());

        create(&path("open")).unwrap();
        fs::set_permissions(path("open"), fs::Permissions::from_mode(0o777)).unwrap();
        symlink(path("new/cache"), path("cc")).unwrap();
        for unsafe_place in ["open", "open/cache", "cc"] {
            assert!(
                private_directory(&path(unsafe_place)).is_err(),
                "{unsafe_place}"
            );
        }
    }

    #[test]
    fn repairs_a_damaged_file() {
        let scratch = tempfile::tempdir().unwrap();
        let store = Store {
            root: scratch.path().into(),
        };
        let header = store.include_directory().unwrap().join("atomsan.h");
        fs::write(&header, "cut").unwrap();
        store.include_directory().unwrap();
        assert_eq!(fs::read_to_string(header).unwrap(), embedded::HEADER);
    }
}

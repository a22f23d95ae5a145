//! The user's files: reading text however it was saved, and writing whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Reads UTF-8, or UTF-16 by its byte-order mark or its zero bytes, with any kind of line end.
pub fn read_text(path: &Path, max_mebibytes: u64) -> io::Result<String> {
    let (mut bytes, limit) = (Vec::new(), max_mebibytes << 20);
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!(
            "it is larger than {max_mebibytes} MiB"
        )));
    }
    let encoding = match bytes[..] {
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    let (text, ..) = encoding.decode(&bytes);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A user and group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    /// Who ran `sudo`, if this process is root through it.
    pub fn invoking() -> Option<Self> {
        let id = |name| std::env::var(name).ok()?.parse().ok();
        let owner = Self {
            uid: id("SUDO_UID")?,
            gid: id("SUDO_GID")?,
        };
        rustix::process::geteuid().is_root().then_some(owner)
    }
}

/// Under sudo, hands a regular file that atomsan wrote to the user who asked for it.
pub fn give_to_invoking_user(file: &File) {
    let regular = file.metadata().is_ok_and(|metadata| metadata.is_file());
    if let Some(owner) = Owner::invoking().filter(|_| regular) {
        // Some file systems have no owners; the file is still worth having.
        let _ = fchown(file, Some(owner.uid), Some(owner.gid));
    }
}

/// A file to be written later, known now to be writable.
#[derive(Clone, Debug)]
pub struct Destination {
    path: PathBuf,
}

impl Destination {
    /// Fails as the write would, and leaves an existing file as it is.
    pub fn check(path: &Path) -> io::Result<Self> {
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        if path.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let destination = Self { path };
        if !destination.is_stream() {
            destination.draft()?;
        }
        Ok(destination)
    }

    /// A pipe or a device, which can be written only once and never replaced.
    pub fn is_stream(&self) -> bool {
        self.path
            .metadata()
            .is_ok_and(|metadata| !metadata.is_file())
    }

    /// Replaces the file in one step, so that a reader never sees half of it.
    pub fn write(&self, contents: &[u8]) -> io::Result<()> {
        if self.is_stream() {
            return fs::write(&self.path, contents);
        }
        let mut draft = self.draft()?;
        draft.write_all(contents)?;
        if let Ok(old) = self.path.metadata() {
            draft
                .as_file()
                .set_permissions(Permissions::from_mode(old.mode() & 0o777))?;
        }
        give_to_invoking_user(draft.as_file());
        draft.persist(&self.path)?;
        Ok(())
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let directory = self.path.parent().unwrap_or(Path::new("/"));
        tempfile::Builder::new()
            .prefix(".atomsan-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(directory)
            // The draft's random name would only confuse.
            .map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => {
                    io::Error::other(format!("there is no directory {}", directory.display()))
                }
                kind => kind.into(),
            })
    }
}

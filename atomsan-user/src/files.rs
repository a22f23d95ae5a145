//! The user's files: reading text however it was saved, and writing without destroying anything.
//!
//! No output replaces an executable, an input or another output, which [`Files`] checks before a
//! command starts. None replaces a file until there is something to put there: see [`Destination`]
//! and [`GrowingFile`].

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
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

/// The files that one command reads, and those that it has said it will write.
#[derive(Default)]
pub struct Files {
    /// With what to call each in a message, such as "the config".
    known: Vec<(Identity, String)>,
}

/// What makes two paths the same file, whatever links lead to it.
#[derive(PartialEq)]
enum Identity {
    Inode { device: u64, inode: u64 },
    Missing(PathBuf),
}

impl Identity {
    /// `None` for a pipe or a device, which holds nothing that writing could destroy.
    fn of(path: &Path) -> Option<Self> {
        match path.metadata() {
            Ok(found) => found.is_file().then(|| Self::Inode {
                device: found.dev(),
                inode: found.ino(),
            }),
            Err(_) => {
                let path = std::path::absolute(path).ok()?;
                let directory = path.parent()?.canonicalize().ok()?;
                Some(Self::Missing(directory.join(path.file_name()?)))
            }
        }
    }
}

pub fn is_same_file(a: &Path, b: &Path) -> bool {
    Identity::of(a).is_some_and(|a| Identity::of(b) == Some(a))
}

impl Files {
    pub fn input(mut self, what: &str, path: impl AsRef<Path>) -> Self {
        let existing = Identity::of(path.as_ref()).filter(|it| !matches!(it, Identity::Missing(_)));
        self.known.extend(existing.map(|it| (it, what.into())));
        self
    }

    /// The inputs of a program that atomsan will start. An argument may be its script.
    pub fn of_command(words: &[OsString]) -> Self {
        Self::of_program(Path::new("/proc/self"), words)
    }

    /// The inputs of a running process, as far as they can be read.
    pub fn of_process(pid: u32) -> Self {
        let process = PathBuf::from(format!("/proc/{pid}"));
        let line = fs::read(process.join("cmdline")).unwrap_or_default();
        let words = line.split(|&byte| byte == 0);
        let words: Vec<_> = words.map(|word| OsString::from_vec(word.into())).collect();
        Self::of_program(&process, &words)
    }

    fn of_program(process: &Path, words: &[OsString]) -> Self {
        let mut files = Self::default().input("the program's standard input", process.join("fd/0"));
        for word in words {
            let path = process.join("cwd").join(word);
            files = files.input("on the program's command line", path);
        }
        files
    }

    /// Fails if writing `path`, as the option `flag` asks, would destroy something.
    pub fn output(&mut self, flag: &str, path: &Path) -> Result<()> {
        let Some(identity) = Identity::of(path) else {
            return Ok(());
        };
        let known = self.known.iter().find(|(known, _)| *known == identity);
        let what = match known {
            _ if is_executable(path) => "an executable",
            Some((_, what)) => what,
            None => {
                self.known.push((identity, format!("also named by {flag}")));
                return Ok(());
            }
        };
        bail!(
            "{flag} would replace {}, which is {what}. Write to another file",
            path.display()
        )
    }
}

/// Whether it is a program, a library, an object file or a script.
fn is_executable(path: &Path) -> bool {
    let mut start = [0; 4];
    let read = File::open(path).and_then(|mut file| file.read(&mut start));
    let has_bit = |found: io::Result<fs::Metadata>| found.is_ok_and(|it| it.mode() & 0o111 != 0);
    // File systems that have no permissions, such as FAT, show every file as executable.
    let is_default = || {
        let new = Destination::check(path).and_then(|it| it.draft());
        new.is_ok_and(|new| has_bit(new.as_file().metadata()))
    };
    read.is_ok() && (start == *b"\x7fELF" || start.starts_with(b"#!/"))
        || has_bit(path.metadata()) && !is_default()
}

/// A file that is written bit by bit. If it replaces another, what is written waits in a nameless
/// file until [`Self::commit`], so that a command that fails first leaves the old contents.
pub struct GrowingFile {
    file: File,
    /// The old file, open for writing and not yet changed.
    replaced: Option<File>,
}

impl GrowingFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let file = options
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        let found = file.metadata()?;
        if !found.is_file() || found.len() == 0 {
            give_to_invoking_user(&file);
            return Ok(Self::from(file));
        }
        let beside = tempfile::tempfile_in(fs::canonicalize(path)?.with_file_name(""));
        Ok(Self {
            file: beside.or_else(|_| tempfile::tempfile())?,
            replaced: Some(file),
        })
    }

    /// Where to write next.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Puts all that has been written, and all that will be, in place of the old contents.
    pub fn commit(&mut self) -> io::Result<()> {
        if let Some(mut replaced) = self.replaced.take() {
            replaced.set_len(0)?;
            give_to_invoking_user(&replaced);
            self.file.rewind()?;
            io::copy(&mut self.file, &mut replaced)?;
            self.file = replaced;
        }
        Ok(())
    }
}

impl From<File> for GrowingFile {
    fn from(file: File) -> Self {
        Self {
            file,
            replaced: None,
        }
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

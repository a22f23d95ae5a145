//! A guest's whole file system, made of this machine's programs and their libraries.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{shell, tools};

pub struct Initramfs {
    root: PathBuf,
}

impl Initramfs {
    /// Starts with busybox alone.
    pub fn new(scratch: &Path) -> Result<Self> {
        let files = Self {
            root: scratch.join("root"),
        };
        for directory in ["bin", "dev", "proc", "sys", "tmp"] {
            fs::create_dir_all(files.root.join(directory))?;
        }
        files.add_tool("busybox")?;
        Ok(files)
    }

    /// Copies a command from `PATH` to `/usr/bin`.
    pub fn add_tool(&self, name: &str) -> Result<()> {
        let path = tools::find(name).with_context(|| format!("{name} is not on PATH"))?;
        self.add_program(&path, "/usr/bin")
    }

    pub fn add_program(&self, program: &Path, directory: &str) -> Result<()> {
        let name = program.file_name().context("a program has no name")?;
        fs::copy(program, self.place(&Path::new(directory).join(name))?)?;
        self.add_libraries(program)
    }

    /// Leaves out debug information, which an emulated guest is slow to unpack.
    pub fn add_stripped(&self, program: &Path, inside: &str) -> Result<()> {
        let copy = self.place(inside.as_ref())?;
        shell::run(
            Command::new("objcopy")
                .arg("--strip-all")
                .arg(program)
                .arg(copy),
        )?;
        self.add_libraries(program)
    }

    /// Copies a directory to the same path in the guest.
    pub fn add_directory(&self, directory: &Path) -> Result<()> {
        let copy = self.place(directory)?;
        shell::run(Command::new("cp").arg("-R").arg(directory).arg(copy))
    }

    fn add_libraries(&self, program: &Path) -> Result<()> {
        // `ldd` fails for a static program, which needs none.
        let listing = Command::new("ldd").arg(program).output()?.stdout;
        let listing = String::from_utf8_lossy(&listing);
        for library in listing.split_whitespace().filter(|it| it.starts_with('/')) {
            fs::copy(library, self.place(library.as_ref())?)?;
        }
        Ok(())
    }

    /// Where a guest's absolute path is on this machine. Its directory is created.
    fn place(&self, inside: &Path) -> Result<PathBuf> {
        let path = self.root.join(inside.strip_prefix("/")?);
        fs::create_dir_all(path.parent().context("the root is no file")?)?;
        Ok(path)
    }

    /// Writes the archive, with `init` as the script that the kernel starts.
    pub fn pack(self, init: &str) -> Result<PathBuf> {
        fs::write(self.root.join("init"), init)?;
        fs::set_permissions(self.root.join("init"), Permissions::from_mode(0o755))?;
        let archive = self.root.with_extension("cpio");
        // Tests run programs as another user, whatever the umask is here.
        let script = "chmod -R a+rX . && find . | busybox cpio -o -H newc 2>/dev/null";
        let mut cpio = Command::new("sh");
        cpio.args(["-c", script]).current_dir(&self.root);
        shell::run(cpio.stdout(File::create(&archive)?))?;
        Ok(archive)
    }
}

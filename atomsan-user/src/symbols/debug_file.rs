//! Finding the debug information of a stripped file, in the places where gdb looks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::Object;

use super::debuginfod;
use super::elf::{Elf, open_regular};

/// More directories laid out like `/usr/lib/debug`, separated by colons.
const EXTRA_DIRECTORIES: &str = "ATOMSAN_DEBUG_DIRS";

/// Where a file lives: at `path` in the file system whose `/` we reach at `root`.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub path: &'a Path,
    pub root: Option<&'a Path>,
}

impl Place<'_> {
    /// The separate debug file of `stripped`, by build id or else by debug link. One from
    /// debuginfod comes first, since it is fetched only if the others have no DWARF.
    pub fn debug_file(&self, stripped: &Elf) -> Option<Elf> {
        let by_id = stripped.build_id().and_then(|id| self.by_build_id(id));
        by_id.or_else(|| self.by_debug_link(stripped))
    }

    /// The file into which `dwz` moved what several debug files share.
    pub fn supplement(&self, debug: &Elf) -> Option<Elf> {
        let (name, id) = debug.parsed().gnu_debugaltlink().ok()??;
        let named = self.directory().join(OsStr::from_bytes(name));
        self.first(vec![named], |file| file.build_id() == Some(id))
            .or_else(|| self.by_build_id(id))
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("/"))
    }

    fn by_build_id(&self, id: &[u8]) -> Option<Elf> {
        let (first, rest) = id.split_first()?;
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        let name = format!(".build-id/{first:02x}/{rest}.debug");
        let paths = debug_directories()
            .iter()
            .map(|directory| directory.join(&name))
            .collect();
        debuginfod::fetched(id).or_else(|| self.first(paths, |file| file.build_id() == Some(id)))
    }

    fn by_debug_link(&self, stripped: &Elf) -> Option<Elf> {
        let (name, checksum) = stripped.parsed().gnu_debuglink().ok()??;
        let name = OsStr::from_bytes(name);
        let beside = self.directory().join(name);
        let mut paths = vec![beside.clone(), self.directory().join(".debug").join(name)];
        for directory in debug_directories() {
            paths.extend([under(&directory, &beside), directory.join(name)]);
        }
        // The debug file of another build would give plausible but wrong names.
        self.first(paths, |file| match (stripped.build_id(), file.build_id()) {
            (Some(ours), Some(theirs)) => ours == theirs && file.parsed().symbol_table().is_some(),
            _ => crc32fast::hash(file.mapping()) == checksum,
        })
    }

    /// Tries each path in the program's file system and then in our own.
    fn first(&self, paths: Vec<PathBuf>, fits: impl Fn(&Elf) -> bool) -> Option<Elf> {
        let theirs = self
            .root
            .iter()
            .flat_map(|root| paths.iter().map(|path| under(root, path)));
        theirs
            .chain(paths.iter().cloned())
            .filter_map(|path| Elf::map(&open_regular(&path).ok()?, &path).ok())
            .find(fits)
    }
}

pub(super) fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

fn debug_directories() -> Vec<PathBuf> {
    let extra = std::env::var_os(EXTRA_DIRECTORIES);
    let mut directories: Vec<_> = extra.iter().flat_map(std::env::split_paths).collect();
    directories.push("/usr/lib/debug".into());
    directories
}

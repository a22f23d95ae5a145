//! The modules of one process. They stay readable after the process is gone.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Module;
use super::debug_file::under;
use super::elf::open_regular;
use super::identity::Identity;
use crate::names::{Frame, Object};

const DELETED: &[u8] = b" (deleted)";

/// A module at its place in a process.
#[derive(Clone, Debug)]
pub struct Loaded {
    pub module: Arc<Module>,
    /// What to add to a vaddr of the module.
    pub bias: u64,
}

impl Loaded {
    pub fn address(&self, vaddr: u64) -> u64 {
        vaddr.wrapping_add(self.bias)
    }

    pub fn addresses(&self, vaddrs: &Range<u64>) -> Range<u64> {
        self.address(vaddrs.start)..self.address(vaddrs.end)
    }

    pub fn vaddr(&self, address: u64) -> u64 {
        address.wrapping_sub(self.bias)
    }
}

impl PartialEq for Loaded {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.module, &other.module) && self.bias == other.bias
    }
}

#[derive(Clone, Debug, Default)]
pub struct AddressSpace {
    /// Oldest first. Unloaded ones stay, because a report may still name their code.
    modules: Vec<Loaded>,
    mapped: Vec<Loaded>,
    code: Vec<CodeMapping>,
    unreadable: Vec<PathBuf>,
    identity: Option<Arc<Identity>>,
}

/// Where a part of a module was mapped from its file, at the last refresh.
#[derive(Clone, Debug)]
struct CodeMapping {
    addresses: Range<u64>,
    loaded: Loaded,
    /// Its entry in `/proc/PID/map_files`, and where that pointed.
    link: PathBuf,
    link_target: Option<PathBuf>,
}

/// An executable mapping of a file.
struct Mapping {
    addresses: Range<u64>,
    offset: u64,
    inode: u64,
    path: PathBuf,
    deleted: bool,
}

impl AddressSpace {
    /// Reads the mappings of `pid` and returns the modules that are new.
    pub fn refresh(&mut self, pid: u32) -> io::Result<Vec<Loaded>> {
        let (directory, maps) = read_maps(pid)?;
        self.identity
            .get_or_insert_with(|| Arc::new(Identity::read(pid)));
        self.code.clear();
        for mapping in maps.split(|&byte| byte == b'\n').filter_map(Mapping::parse) {
            let loaded = mapping.load(&directory).unwrap_or_else(|_| {
                // A library that was deleted since we opened it is still the same library.
                let known = self.module_at(mapping.addresses.start).cloned();
                let known = known.filter(|known| known.module.path() == mapping.path);
                if known.is_none() && !self.unreadable.contains(&mapping.path) {
                    self.unreadable.push(mapping.path.clone());
                }
                known
            });
            let link = mapping.link(&directory);
            self.code.extend(loaded.map(|loaded| CodeMapping {
                addresses: mapping.addresses,
                loaded,
                link_target: link.read_link().ok(),
                link,
            }));
        }
        let mut mapped: Vec<_> = self.code.iter().map(|it| it.loaded.clone()).collect();
        mapped.dedup();
        self.mapped.clone_from(&mapped);
        mapped.retain(|loaded| self.insert(loaded.clone()));
        Ok(mapped)
    }

    pub(super) fn identity(&self) -> Option<&Identity> {
        self.identity.as_deref()
    }

    /// Returns whether the module is new at this place.
    pub fn insert(&mut self, loaded: Loaded) -> bool {
        let start = loaded.address(loaded.module.extent().start);
        if self.module_at(start) == Some(&loaded) {
            return false;
        }
        self.modules.retain(|known| *known != loaded);
        self.modules.push(loaded);
        true
    }

    /// The modules that the last refresh found, by address.
    pub fn mapped(&self) -> &[Loaded] {
        &self.mapped
    }

    /// The module whose file the last refresh found behind the code at `address`.
    pub fn mapped_at(&self, address: u64) -> Option<&Loaded> {
        let mapping = self.code.iter().find(|it| it.addresses.contains(&address));
        mapping.map(|it| &it.loaded)
    }

    /// Whether any code of `module` has been unmapped or replaced since the last refresh. Unlike a
    /// refresh, this does not make the kernel list all of the process's mappings.
    pub fn is_remapped(&self, module: &Arc<Module>) -> bool {
        let mut mappings = self
            .code
            .iter()
            .filter(|it| Arc::ptr_eq(&it.loaded.module, module));
        mappings.any(|it| it.link.read_link().ok() != it.link_target)
    }

    /// Every module that was ever seen.
    pub fn modules(&self) -> &[Loaded] {
        &self.modules
    }

    /// Mapped files that could not be opened. Only root can open a library that was deleted.
    pub fn unreadable(&self) -> &[PathBuf] {
        &self.unreadable
    }

    pub fn module_at(&self, address: u64) -> Option<&Loaded> {
        self.modules
            .iter()
            .rfind(|loaded| loaded.module.extent().contains(&loaded.vaddr(address)))
    }

    /// The frames of the instruction at `address`, innermost first. Never empty.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        match self.module_at(address) {
            Some(loaded) => loaded.module.frames(loaded.vaddr(address)),
            None => vec![Frame {
                address: Some(format!("{address:#x}")),
                ..Frame::default()
            }],
        }
    }

    /// The frames of the call that returns to `address`.
    pub fn call_frames(&self, address: u64) -> Vec<Frame> {
        self.frames(address.wrapping_sub(1))
    }

    /// A global by name, a stripped module's data by offset, and anything else by address.
    pub fn object(&self, address: u64) -> Object {
        let name = self.module_at(address).map(|loaded| {
            let vaddr = loaded.vaddr(address);
            loaded
                .module
                .object_name(vaddr)
                .unwrap_or_else(|| loaded.module.offset_name(vaddr))
        });
        Object {
            stable: name.is_some(),
            name: name.unwrap_or_else(|| format!("{address:#x}")),
            allocated_at: Vec::new(),
        }
    }
}

/// The mappings with the `/proc` directory that they came from. Once the main thread has exited,
/// only the other threads' directories show them.
fn read_maps(pid: u32) -> io::Result<(PathBuf, Vec<u8>)> {
    let read = |id: &OsStr| {
        let directory = Path::new("/proc").join(id);
        std::fs::read(directory.join("maps")).map(|maps| (directory, maps))
    };
    let main = read(pid.to_string().as_ref());
    if main.as_ref().is_ok_and(|(_, maps)| !maps.is_empty()) {
        return main;
    }
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    let mut others = threads.filter_map(|thread| read(&thread.file_name()).ok());
    others.find(|(_, maps)| !maps.is_empty()).map_or(main, Ok)
}

impl Mapping {
    /// Works on bytes, because a path need not be UTF-8.
    fn parse(line: &[u8]) -> Option<Self> {
        let (fields, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
        let fields: Vec<_> = std::str::from_utf8(fields)
            .ok()?
            .split_whitespace()
            .collect();
        let &[addresses, permissions, offset, _device, inode] = &fields[..] else {
            return None;
        };
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = addresses.split_once('-')?;
        permissions.contains('x').then_some(Self {
            addresses: hex(start)?..hex(end)?,
            offset: hex(offset)?,
            inode: inode.parse().ok()?,
            path: OsStr::from_bytes(path.strip_suffix(DELETED).unwrap_or(path)).into(),
            deleted: path.ends_with(DELETED),
        })
    }

    fn link(&self, directory: &Path) -> PathBuf {
        let Range { start, end } = self.addresses;
        directory.join(format!("map_files/{start:x}-{end:x}"))
    }

    /// `None` for code that is no ELF module, such as a JIT compiler's.
    fn load(&self, directory: &Path) -> io::Result<Option<Loaded>> {
        let root = directory.join("root");
        let file = open_regular(&self.link(directory))
            .or_else(|_| self.open_unprivileged(directory, &root))?;
        let Ok(module) = Module::from_file(file, &self.path, Some(&root)) else {
            return Ok(None);
        };
        Ok(module
            .bias(self.addresses.start, self.offset)
            .map(|bias| Loaded { module, bias }))
    }

    fn open_unprivileged(&self, directory: &Path, root: &Path) -> io::Result<std::fs::File> {
        let by_name = under(root, &self.path);
        let candidates = [by_name.clone(), directory.join("exe"), self.path.clone()];
        let mut files = candidates.iter().filter_map(|path| open_regular(path).ok());
        match files.find(|file| file.metadata().is_ok_and(|stat| stat.ino() == self.inode)) {
            Some(file) => Ok(file),
            None if self.deleted => Err(io::ErrorKind::NotFound.into()),
            // Overlay file systems may show the mapping under another inode number.
            None => open_regular(&by_name),
        }
    }
}

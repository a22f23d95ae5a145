//! The breakpoint bytes in a process: whether the kernel put them there, and where they were copied.
//!
//! The kernel knows a probe by its file and offset. It reports success even if the process maps
//! another file, and it takes a breakpoint in a copy of the code for the program's own, which
//! kills the program with SIGTRAP. Programs copy their code to put it on huge pages.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use super::x86::BREAKPOINT;
use crate::symbols::{AddressSpace, Loaded, Module};

const PAGE: u64 = 4096;
/// How many bytes on each side of a breakpoint are compared with the module's.
const WINDOW: u64 = 64;
/// How many of them must be equal, not counting padding, to show that the code is a copy.
const ENOUGH: usize = 16;
const PADDING: [u8; 3] = [0, 0x90, BREAKPOINT];

/// The vaddrs that have had a probe, in any process. A child inherits its parent's copies.
#[derive(Default)]
pub struct Breakpoints(Vec<(Weak<Module>, BTreeSet<u64>)>);

impl Breakpoints {
    pub fn add(&mut self, module: &Arc<Module>, vaddr: u64) {
        self.0.retain(|(known, _)| known.strong_count() > 0);
        let mut known = self.0.iter_mut();
        match known.find(|it| it.0.as_ptr() == Arc::as_ptr(module)) {
            Some((_, known)) => _ = known.insert(vaddr),
            None => self.0.push((Arc::downgrade(module), [vaddr].into())),
        }
    }

    pub fn of(&self, module: &Arc<Module>) -> Option<&BTreeSet<u64>> {
        let known = self
            .0
            .iter()
            .find(|it| it.0.as_ptr() == Arc::as_ptr(module));
        known.map(|(_, vaddrs)| vaddrs)
    }

    /// If the breakpoint at `address` is a copy of a probe's, puts the instruction back and returns
    /// its module. The copy may be anywhere, so the code around it identifies the probe.
    pub fn repair_at(&self, memory: &Memory, address: u64) -> Option<Arc<Module>> {
        let code = memory.around(address)?;
        let mut matches = Vec::new();
        for (module, vaddrs) in self
            .0
            .iter()
            .filter_map(|it| Some((it.0.upgrade()?, &it.1)))
        {
            matches.extend(vaddrs.iter().filter_map(|&vaddr| {
                Some((
                    code.similarity(&module, vaddrs, vaddr)?,
                    byte_at(&module, vaddr)?,
                    module.clone(),
                ))
            }));
        }
        let best = matches.iter().map(|it| it.0).max()?;
        matches.retain(|it| it.0 == best);
        let (_, original, module) = matches.pop()?;
        let certain = matches.iter().all(|it| it.1 == original);
        (certain && memory.write(address, original)).then_some(module)
    }

    /// Puts the instructions back where a copy has taken the place of `loaded`'s own mapping.
    /// Returns whether there is such a copy of probed code.
    pub fn repair_in_place(&self, memory: &Memory, space: &AddressSpace, loaded: &Loaded) -> bool {
        let Some(vaddrs) = self.of(&loaded.module) else {
            return false;
        };
        let mut copied = false;
        for &vaddr in vaddrs {
            let address = loaded.address(vaddr);
            if space.mapped_at(address).is_none()
                && let Some(code) = memory.around(address)
                && code.similarity(&loaded.module, vaddrs, vaddr).is_some()
            {
                copied = true;
                if let Some(original) = byte_at(&loaded.module, vaddr)
                    && code.at(address) == Some(BREAKPOINT)
                {
                    memory.write(address, original);
                }
            }
        }
        copied
    }
}

fn byte_at(module: &Module, vaddr: u64) -> Option<u8> {
    module.bytes_from(vaddr)?.first().copied()
}

/// A process's memory, as far as our privileges reach.
pub struct Memory {
    bytes: Option<File>,
    pages: Option<File>,
}

impl Memory {
    pub fn open(tid: i32) -> Self {
        let bytes = File::options()
            .read(true)
            .write(true)
            .open(format!("/proc/{tid}/mem"));
        Self {
            bytes: bytes.ok(),
            pages: File::open(format!("/proc/{tid}/pagemap")).ok(),
        }
    }

    /// `None` if that cannot be known, as when the process has exited.
    pub fn has_breakpoint(&self, address: u64) -> Option<bool> {
        if let Some(bytes) = &self.bytes {
            let mut byte = [0];
            bytes.read_exact_at(&mut byte, address).ok()?;
            return Some(byte == [BREAKPOINT]);
        }
        // Reading memory takes the right to ptrace, and reading the page map does not. The kernel
        // writes a breakpoint into a private copy of the file's page.
        let mut entry = [0; 8];
        self.pages
            .as_ref()?
            .read_exact_at(&mut entry, address / PAGE * 8)
            .ok()?;
        let [present, swapped, of_file] =
            [63, 62, 61].map(|bit| u64::from_ne_bytes(entry) >> bit & 1 == 1);
        Some((present || swapped) && !of_file)
    }

    fn around(&self, address: u64) -> Option<Window> {
        let file = self.bytes.as_ref()?;
        // A read stops at an unmapped page, and fails if it starts in one.
        let read = |start: u64| {
            let mut bytes = vec![0; (address - start + 1 + WINDOW) as usize];
            let len = file.read_at(&mut bytes, start).ok()?;
            bytes.truncate(len);
            Some(Window {
                address,
                start,
                bytes,
            })
        };
        read(address.checked_sub(WINDOW)?)
            .or_else(|| read((address - WINDOW).max(address / PAGE * PAGE)))
    }

    fn write(&self, address: u64, byte: u8) -> bool {
        let mut file = self.bytes.iter();
        file.any(|file| file.write_all_at(&[byte], address).is_ok())
    }
}

/// The bytes around `address`, from `start` on.
struct Window {
    address: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    fn at(&self, address: u64) -> Option<u8> {
        self.bytes
            .get(address.checked_sub(self.start)? as usize)
            .copied()
    }

    /// How much of it is a copy of the code around `vaddr`, with or without the breakpoints at
    /// `probes`. `None` if that could be chance.
    fn similarity(&self, module: &Module, probes: &BTreeSet<u64>, vaddr: u64) -> Option<usize> {
        let equal = |offset: i64| {
            let (found, vaddr) = (
                self.at(self.address.wrapping_add_signed(offset))?,
                vaddr.wrapping_add_signed(offset),
            );
            let probed = found == BREAKPOINT && probes.contains(&vaddr);
            // A page is mapped whole, so it has bytes that belong to no segment.
            let expected = byte_at(module, vaddr);
            (probed || expected.is_none_or(|it| it == found)).then_some(expected.unwrap_or(0))
        };
        equal(0)?;
        let side =
            |sign: i64| (1..=WINDOW as i64).map_while(move |distance| equal(sign * distance));
        let same: Vec<_> = side(-1).chain(side(1)).collect();
        let telling = same.iter().filter(|byte| !PADDING.contains(byte)).count();
        let same_page = self.address % PAGE == vaddr % PAGE && same.len() + 1 == self.bytes.len();
        (telling >= ENOUGH || same_page).then_some(telling)
    }
}

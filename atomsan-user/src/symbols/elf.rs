//! One mapped ELF file and what its headers say.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gimli::UnwindSection;
use memmap2::{Mmap, MmapMut, UncheckedAdvice};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, LittleEndian, Object, ObjectSection, ObjectSymbol, SectionKind, elf};

pub(super) type Parsed<'a> = ElfFile64<'a, LittleEndian>;

const PAGE: u64 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} is not an ELF file", .0.display())]
    NotElf(PathBuf),
    #[error("{} is damaged or is not built for x86-64, the only architecture atomsan checks", .0.display())]
    Unsupported(PathBuf),
}

/// What a file asks of the dynamic linker.
#[derive(Clone, Debug, Default)]
pub struct Dependencies {
    /// `DT_NEEDED`, in order.
    pub needed: Vec<String>,
    /// `DT_RPATH`, which outranks `LD_LIBRARY_PATH`. `None` if `DT_RUNPATH` disables it.
    pub rpath: Option<String>,
    /// `DT_RUNPATH`, which `LD_LIBRARY_PATH` outranks.
    pub runpath: Option<String>,
}

struct Segment {
    vaddr: u64,
    offset: u64,
    file_size: u64,
    memory_size: u64,
    executable: bool,
}

self_cell::self_cell!(
    struct Contents {
        owner: Arc<Mmap>,
        #[covariant]
        dependent: Parsed,
    }
);

pub(super) struct Elf {
    contents: Contents,
    segments: Vec<Segment>,
    /// Whether a file is behind the mapping, so that its pages can be dropped.
    has_file: bool,
}

/// Opens a path that the checked program chose, where a FIFO must not block us.
pub(super) fn open_regular(path: &Path) -> io::Result<File> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
}

impl Elf {
    pub fn map(file: &File, path: &Path) -> Result<Self, Error> {
        // SAFETY: the bytes are only read, with bounds checks. Linkers and package managers
        // replace a binary by a new file, and the kernel refuses writes to a running one.
        let map = unsafe { Mmap::map(file) }.map_err(|cause| Error::Unreadable {
            path: path.into(),
            cause,
        })?;
        Self::parse(map, path, true)
    }

    /// An ELF file that exists only in memory.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut map = MmapMut::map_anon(bytes.len()).ok()?;
        map.copy_from_slice(bytes);
        Self::parse(map.make_read_only().ok()?, Path::new(""), false).ok()
    }

    fn parse(map: Mmap, path: &Path, has_file: bool) -> Result<Self, Error> {
        if !map.starts_with(b"\x7fELF") {
            return Err(Error::NotElf(path.into()));
        }
        let contents = Contents::try_new(Arc::new(map), |map| Parsed::parse(&map[..]))
            .ok()
            .filter(|contents| contents.borrow_dependent().architecture() == Architecture::X86_64)
            .ok_or_else(|| Error::Unsupported(path.into()))?;
        let segments = load_segments(contents.borrow_dependent());
        Ok(Self {
            contents,
            segments,
            has_file,
        })
    }

    pub fn parsed(&self) -> &Parsed<'_> {
        self.contents.borrow_dependent()
    }

    pub fn mapping(&self) -> &Arc<Mmap> {
        self.contents.borrow_owner()
    }

    /// Takes the pages read so far out of our resident memory. They come back when next read.
    pub fn release_pages(&self) {
        if !self.has_file {
            return;
        }
        // SAFETY: the mapping is a read-only view of a file, so its bytes stay as they are.
        let _ = unsafe { self.mapping().unchecked_advise(UncheckedAdvice::DontNeed) };
    }

    pub fn build_id(&self) -> Option<&[u8]> {
        self.parsed().build_id().ok().flatten()
    }

    pub fn has_dwarf(&self) -> bool {
        self.section(".debug_info").is_some() || self.section(".zdebug_info").is_some()
    }

    pub fn section(&self, name: &str) -> Option<(u64, &[u8])> {
        let section = self.parsed().section_by_name(name)?;
        let data = section.data().ok().filter(|data| !data.is_empty())?;
        Some((section.address(), data))
    }

    pub fn code_sections(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let code = self
            .parsed()
            .sections()
            .filter(|section| section.kind() == SectionKind::Text);
        code.filter_map(|section| Some((section.address(), section.data().ok()?)))
    }

    fn segment_at(&self, vaddr: u64) -> Option<&Segment> {
        self.segments
            .iter()
            .find(|segment| vaddr.wrapping_sub(segment.vaddr) < segment.file_size)
    }

    pub fn is_code(&self, vaddr: u64) -> bool {
        self.segment_at(vaddr)
            .is_some_and(|segment| segment.executable)
    }

    pub fn file_offset(&self, vaddr: u64) -> Option<u64> {
        let segment = self.segment_at(vaddr)?;
        segment.offset.checked_add(vaddr - segment.vaddr)
    }

    /// The vaddr of an executable mapping's first byte. Segments may share a page of the file.
    pub fn code_mapping_vaddr(&self, offset: u64) -> Option<u64> {
        let segment = self.segments.iter().find(|segment| {
            let end = segment.offset.saturating_add(segment.file_size);
            segment.executable && (segment.offset / PAGE * PAGE..end).contains(&offset)
        })?;
        Some(
            segment
                .vaddr
                .wrapping_sub(segment.offset)
                .wrapping_add(offset),
        )
    }

    pub fn bytes_from(&self, vaddr: u64) -> Option<&[u8]> {
        let segment = self.segment_at(vaddr)?;
        let end = segment.offset.checked_add(segment.file_size)?;
        self.mapping()
            .get(self.file_offset(vaddr)? as usize..end as usize)
    }

    pub fn extent(&self) -> Range<u64> {
        let start = self.segments.iter().map(|segment| segment.vaddr).min();
        let ends = self
            .segments
            .iter()
            .map(|s| s.vaddr.saturating_add(s.memory_size));
        start.unwrap_or(0)..ends.max().unwrap_or(0)
    }

    pub fn imports(&self, name: &str) -> bool {
        let mut symbols = self.parsed().dynamic_symbols();
        symbols.any(|symbol| symbol.is_undefined() && symbol.name_bytes() == Ok(name.as_bytes()))
    }

    /// The GOT slots that hold one of the file's own `vaddrs`, relocated or not.
    pub fn slots_holding(&self, vaddrs: &[u64]) -> Vec<u64> {
        let relocations = self.parsed().dynamic_relocations().into_iter().flatten();
        let relocated = relocations.map(|(slot, relocation)| (slot, relocation.addend() as u64));
        let (start, table) = self.section(".got").unwrap_or_default();
        let values = table
            .as_chunks()
            .0
            .iter()
            .map(|bytes| u64::from_le_bytes(*bytes));
        let fixed = values
            .zip(0..)
            .map(|(value, index)| (start.wrapping_add(8 * index), value));
        relocated
            .chain(fixed)
            .filter(|(_, value)| vaddrs.contains(value))
            .map(|(slot, _)| slot)
            .collect()
    }

    pub fn dependencies(&self) -> Dependencies {
        let Ok(table) = self.parsed().elf_dynamic_table() else {
            return Dependencies::default();
        };
        let strings = |tag| -> Vec<String> {
            let entries = table.iter().filter(|entry| entry.tag == tag);
            let texts = entries.filter_map(|entry| table.string(entry).ok());
            texts
                .map(|text| String::from_utf8_lossy(text).into_owned())
                .collect()
        };
        Dependencies {
            needed: strings(elf::DT_NEEDED),
            rpath: strings(elf::DT_RPATH)
                .pop()
                .filter(|_| strings(elf::DT_RUNPATH).is_empty()),
            runpath: strings(elf::DT_RUNPATH).pop(),
        }
    }

    /// The bounds of every function that has unwind information, which `strip` leaves in place.
    pub fn unwind_ranges(&self) -> Vec<Range<u64>> {
        let Some((vaddr, bytes)) = self.section(".eh_frame") else {
            return Vec::new();
        };
        let section = gimli::EhFrame::new(bytes, gimli::LittleEndian);
        let bases = gimli::BaseAddresses::default().set_eh_frame(vaddr);
        let mut entries = section.entries(&bases);
        let mut ranges = Vec::new();
        while let Ok(Some(entry)) = entries.next() {
            if let gimli::CieOrFde::Fde(partial) = entry
                && let Ok(fde) = partial.parse(gimli::EhFrame::cie_from_offset)
            {
                ranges.push(fde.initial_address()..fde.end_address());
            }
        }
        ranges.sort_by_key(|range| range.start);
        ranges
    }
}

fn load_segments(file: &Parsed) -> Vec<Segment> {
    let headers = file.elf_program_headers().iter();
    headers
        .filter(|header| header.p_type(LittleEndian) == elf::PT_LOAD)
        .map(|header| Segment {
            vaddr: header.p_vaddr(LittleEndian),
            offset: header.p_offset(LittleEndian),
            file_size: header.p_filesz(LittleEndian),
            memory_size: header.p_memsz(LittleEndian),
            executable: header.p_flags(LittleEndian).contains(elf::PF_X),
        })
        .collect()
}

//! A module's debug information: its entries, their names, and source lines.

use std::cell::OnceCell;
use std::ops::{Deref, Range};
use std::sync::Arc;

use gimli::{AttributeValue, DwAt, Reader as _, UnitOffset};
use memmap2::Mmap;
use object::{CompressionFormat, Object, ObjectSection};

use super::elf::Elf;
use super::scopes::{self, Scope};
use crate::names::Frame;

pub(super) type Reader = gimli::EndianReader<gimli::LittleEndian, Bytes>;
pub(super) type Entry = gimli::DebuggingInformationEntry<Reader>;

/// No real chain of references or nesting of types is this long; a damaged file's may be endless.
pub(super) const MAX_DEPTH: usize = 64;

/// Large sections that say nothing of names or lines, and so are not inflated with the others.
const UNUSED: [&str; 4] = [
    ".debug_loc",
    ".debug_loclists",
    ".debug_macinfo",
    ".debug_macro",
];

#[derive(Clone, Debug)]
pub(super) enum Bytes {
    Mapped(Arc<Mmap>, Range<usize>),
    Inflated(Arc<Vec<u8>>),
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(map, range) => map.get(range.clone()).unwrap_or_default(),
            Self::Inflated(bytes) => bytes,
        }
    }
}

// SAFETY: both variants point behind an `Arc`, so moving one leaves the bytes where they are.
unsafe impl gimli::StableDeref for Bytes {}
// SAFETY: a clone shares the `Arc` and the range, and so the very same bytes.
unsafe impl gimli::CloneStableDeref for Bytes {}

/// Where an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct EntryId {
    pub unit: usize,
    pub offset: UnitOffset,
}

struct Unit {
    supplementary: bool,
    header: gimli::UnitHeader<Reader>,
    parsed: OnceCell<Option<gimli::Unit<Reader>>>,
    scopes: OnceCell<Vec<Scope>>,
    /// The offset of each entry at the top level, with its name if it is a namespace.
    top_level: OnceCell<Vec<(UnitOffset, Option<String>)>>,
}

pub(super) struct Dwarf {
    sections: Arc<gimli::Dwarf<Reader>>,
    lines: OnceCell<Option<addr2line::Context<Reader>>>,
    locations: OnceCell<gimli::LocationLists<Reader>>,
    /// The file's own by offset, then those of its supplement.
    units: Vec<Unit>,
}

impl Dwarf {
    pub fn load(file: &Elf, supplement: Option<&Elf>) -> Option<Self> {
        let used = |file, name| match UNUSED.contains(&name) {
            true => reader(None),
            false => section(file, name),
        };
        let load = |file| gimli::Dwarf::load(|id| Ok::<_, ()>(used(file, id.name()))).ok();
        let mut sections = load(file)?;
        if let Some(supplement) = supplement.and_then(load) {
            sections.set_sup(supplement);
        }
        let sections = Arc::new(sections);
        let mut units = list_units(&sections, false);
        units.extend(
            sections
                .sup()
                .into_iter()
                .flat_map(|sup| list_units(sup, true)),
        );
        Some(Self {
            sections,
            lines: OnceCell::new(),
            locations: OnceCell::new(),
            units,
        })
    }

    fn lines(&self) -> Option<&addr2line::Context<Reader>> {
        let index = || addr2line::Context::from_arc_dwarf(self.sections.clone()).ok();
        self.lines.get_or_init(index).as_ref()
    }

    /// Where variables are at each instruction. `file` is the one that this was loaded from.
    pub fn locations(&self, file: &Elf) -> &gimli::LocationLists<Reader> {
        self.locations.get_or_init(|| {
            let [old, new] = [".debug_loc", ".debug_loclists"].map(|name| section(file, name));
            gimli::LocationLists::new(old.into(), new.into())
        })
    }

    pub fn is_rust(&self, unit: usize) -> bool {
        let root = self
            .unit(unit)
            .and_then(|it| it.entry(it.header.root_offset()).ok());
        let language = root.and_then(|root| root.attr_value(gimli::DW_AT_language));
        matches!(
            language,
            Some(AttributeValue::Language(gimli::DW_LANG_Rust))
        )
    }

    /// Whether the entries for the code at `vaddr` are here, and not absent or in a `.dwo` file.
    pub fn describes(&self, vaddr: u64) -> bool {
        self.lines()
            .and_then(|lines| lines.find_dwarf_and_unit(vaddr).skip_all_loads())
            .is_some_and(|unit| unit.dwo_id.is_none())
    }

    /// The entry of the function, not an inlined one, whose code is at `vaddr`.
    pub fn function_at(&self, vaddr: u64) -> Option<EntryId> {
        let lines = self.lines()?;
        let unit = lines.find_dwarf_and_unit(vaddr).skip_all_loads()?;
        let unit = self.unit_containing(false, unit.header.offset().0)?;
        let mut found = lines.find_frames(vaddr).skip_all_loads().ok()?;
        let outermost = std::iter::from_fn(|| found.next().ok()?).last()?;
        Some(EntryId {
            unit,
            offset: outermost.dw_die_offset?,
        })
    }

    /// Tells the entries of [`Self::frames`] from all others in their unit.
    pub fn inlined_copies(&self, vaddr: u64) -> Vec<u64> {
        let mut found = self
            .lines()
            .and_then(|lines| lines.find_frames(vaddr).skip_all_loads().ok());
        std::iter::from_fn(|| found.as_mut()?.next().ok()?)
            .map(|frame| frame.dw_die_offset.map_or(0, |offset| offset.0 as u64))
            .collect()
    }

    /// Innermost first. Empty if nothing is known of `vaddr`.
    pub fn frames(&self, vaddr: u64) -> Vec<Frame> {
        let Some(lines) = self.lines() else {
            return Vec::new();
        };
        let unit = lines.find_dwarf_and_unit(vaddr).skip_all_loads();
        let unit = unit.and_then(|unit| self.unit_containing(false, unit.header.offset().0));
        let mut frames = Vec::new();
        let Ok(mut found) = lines.find_frames(vaddr).skip_all_loads() else {
            return frames;
        };
        while let Ok(Some(frame)) = found.next() {
            let id = unit
                .zip(frame.dw_die_offset)
                .map(|(unit, offset)| EntryId { unit, offset });
            let location = frame.location.as_ref();
            frames.push(Frame {
                function: id
                    .and_then(|id| scopes::function_name(self, id))
                    .map(|name| name.display().into()),
                file: location
                    .and_then(|location| location.file)
                    .map(String::from),
                line: location
                    .and_then(|location| location.line)
                    .filter(|&line| line != 0),
                address: None,
            });
        }
        frames
    }

    pub fn unit(&self, index: usize) -> Option<gimli::UnitRef<'_, Reader>> {
        let unit = &self.units[index];
        let sections = if unit.supplementary {
            self.sections.sup()?
        } else {
            &self.sections
        };
        let parsed = unit
            .parsed
            .get_or_init(|| sections.unit(unit.header.clone()).ok());
        Some(parsed.as_ref()?.unit_ref(sections))
    }

    fn unit_containing(&self, supplementary: bool, offset: usize) -> Option<usize> {
        let key = |unit: &Unit| (unit.supplementary, unit.header.offset().0);
        self.units
            .partition_point(|unit| key(unit) <= (supplementary, offset))
            .checked_sub(1)
    }

    pub fn entry(&self, id: EntryId) -> Option<Entry> {
        self.unit(id.unit)?.entry(id.offset).ok()
    }

    /// Whether the unit is part of Rust's prebuilt standard library or of a crate inside that.
    /// atomsan's runtime has debug information only in such units.
    fn is_prebuilt_rust(&self, unit: usize) -> bool {
        let directory = self.unit(unit).and_then(|unit| unit.comp_dir.clone());
        directory.is_some_and(|it| it.starts_with(b"/rustc/") || it.starts_with(b"/rust/deps/"))
    }

    /// Visits every entry with this tag, without decoding the others, except in prebuilt Rust.
    pub fn each(&self, tag: gimli::DwTag, mut visit: impl FnMut(EntryId, &Entry)) {
        let skipped = |unit: usize| self.units[unit].supplementary || self.is_prebuilt_rust(unit);
        for unit in (0..self.units.len()).filter(|&unit| !skipped(unit)) {
            self.walk(unit, &[tag], |entry| {
                visit(
                    EntryId {
                        unit,
                        offset: entry.offset,
                    },
                    entry,
                )
            });
        }
    }

    fn walk(
        &self,
        unit: usize,
        tags: &[gimli::DwTag],
        mut visit: impl FnMut(&Entry),
    ) -> Option<()> {
        let unit = self.unit(unit)?;
        let mut entries = unit.entries_raw(None).ok()?;
        let mut entry = Entry::null();
        while !entries.is_empty() {
            (entry.offset, entry.depth) = (entries.next_offset(), entries.next_depth());
            let Some(form) = entries.read_abbreviation().ok()? else {
                continue;
            };
            if tags.contains(&form.tag()) {
                (entry.tag, entry.has_children) = (form.tag(), form.has_children());
                entries
                    .read_attributes(form.attributes(), &mut entry.attrs)
                    .ok()?;
                visit(&entry);
            } else {
                entries.skip_attributes(form.attributes()).ok()?;
            }
        }
        Some(())
    }

    pub fn children(&self, id: EntryId) -> Vec<Entry> {
        let mut found = Vec::new();
        if let Some(unit) = self.unit(id.unit)
            && let Ok(mut tree) = unit.entries_tree(Some(id.offset))
            && let Ok(root) = tree.root()
        {
            let mut children = root.children();
            while let Ok(Some(child)) = children.next() {
                found.push(child.entry().clone());
            }
        }
        found
    }

    /// Follows a reference from an entry of `unit`.
    pub fn follow(&self, unit: usize, entry: &Entry, attribute: DwAt) -> Option<EntryId> {
        let (supplementary, offset) = match entry.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => return Some(EntryId { unit, offset }),
            AttributeValue::DebugInfoRef(offset) => (self.units[unit].supplementary, offset),
            AttributeValue::DebugInfoRefSup(offset) => (true, offset),
            _ => return None,
        };
        let unit = self.unit_containing(supplementary, offset.0)?;
        Some(EntryId {
            unit,
            offset: offset.to_unit_offset(&self.units[unit].header)?,
        })
    }

    /// An entry, then those that it is an instance or the definition of.
    pub fn declarations(&self, id: EntryId) -> impl Iterator<Item = (EntryId, Entry)> {
        let with_entry = |id| Some((id, self.entry(id)?));
        std::iter::successors(with_entry(id), move |(id, entry)| {
            let links = [gimli::DW_AT_abstract_origin, gimli::DW_AT_specification];
            links
                .into_iter()
                .find_map(|link| self.follow(id.unit, entry, link))
                .and_then(with_entry)
        })
        .take(MAX_DEPTH)
    }

    pub fn text(&self, unit: usize, entry: &Entry, attribute: DwAt) -> Option<String> {
        let text = self
            .unit(unit)?
            .attr_string(entry.attr_value(attribute)?)
            .ok()?;
        Some(text.to_string_lossy().ok()?.into_owned())
    }

    /// The `std` of an entry that is anywhere inside that.
    pub fn outermost_namespace(&self, id: EntryId) -> Option<&str> {
        let unit = &self.units[id.unit];
        let top_level = unit.top_level.get_or_init(|| {
            let offset = unit.header.root_offset();
            let entries = self.children(EntryId { offset, ..id }).into_iter();
            let name = |entry: &Entry| {
                let is_namespace = entry.tag == gimli::DW_TAG_namespace;
                is_namespace.then(|| self.text(id.unit, entry, gimli::DW_AT_name))?
            };
            entries.map(|entry| (entry.offset, name(&entry))).collect()
        });
        let before = top_level.partition_point(|entry| entry.0 <= id.offset);
        top_level[..before].last()?.1.as_deref()
    }

    pub fn scopes(&self, unit: usize) -> &[Scope] {
        self.units[unit]
            .scopes
            .get_or_init(|| scopes::read(self, unit).unwrap_or_default())
    }
}

fn list_units(sections: &gimli::Dwarf<Reader>, supplementary: bool) -> Vec<Unit> {
    let mut headers = sections.units();
    std::iter::from_fn(|| headers.next().ok()?)
        .map(|header| Unit {
            supplementary,
            header,
            parsed: OnceCell::new(),
            scopes: OnceCell::new(),
            top_level: OnceCell::new(),
        })
        .collect()
}

fn section(file: &Elf, name: &str) -> Reader {
    let found = file.parsed().section_by_name(name);
    let bytes = found.and_then(|section| {
        let place = section.compressed_file_range().ok()?;
        if place.format != CompressionFormat::None {
            let bytes = section.uncompressed_data().ok()?.into_owned();
            file.release_pages();
            return Some(Bytes::Inflated(Arc::new(bytes)));
        }
        let end = place.offset.checked_add(place.compressed_size)?;
        Some(Bytes::Mapped(
            file.mapping().clone(),
            place.offset as usize..end as usize,
        ))
    });
    reader(bytes)
}

fn reader(bytes: Option<Bytes>) -> Reader {
    Reader::new(
        bytes.unwrap_or_else(|| Bytes::Inflated(Arc::default())),
        gimli::LittleEndian,
    )
}

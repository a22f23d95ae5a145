//! The copies of functions that the compiler inlined.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::dwarf::{Dwarf, Entry, EntryId};
use super::elf::Elf;
use super::{Name, scopes};

/// One place where a function was inlined.
#[derive(Clone, Debug)]
pub struct InlinedCopy {
    /// The code of the copy, which the optimiser may have mixed with its caller's. Never empty.
    pub ranges: Vec<Range<u64>>,
}

/// A function with all of its inlined copies in one module.
#[derive(Clone, Debug)]
pub struct InlinedFunction {
    pub name: Name,
    pub copies: Vec<InlinedCopy>,
}

pub(super) fn find(dwarf: &Dwarf, binary: &Elf) -> Vec<InlinedFunction> {
    let mut by_origin: HashMap<EntryId, Vec<InlinedCopy>> = HashMap::new();
    dwarf.each(gimli::DW_TAG_inlined_subroutine, |id, entry| {
        if let Some(origin) = dwarf.follow(id.unit, entry, gimli::DW_AT_abstract_origin)
            && let Some(copy) = copy(dwarf, id.unit, entry, binary)
        {
            by_origin.entry(origin).or_default().push(copy);
        }
    });
    // Each source file that inlines a function describes it anew.
    let mut by_symbol = BTreeMap::new();
    for (origin, copies) in by_origin {
        if let Some(name) = scopes::function_name(dwarf, origin) {
            let key = name.symbol().to_owned();
            let function = by_symbol.entry(key).or_insert(InlinedFunction {
                name,
                copies: Vec::new(),
            });
            function.copies.extend(copies);
        }
    }
    let mut functions: Vec<_> = by_symbol.into_values().collect();
    for function in &mut functions {
        function.copies.sort_by_key(|copy| copy.ranges[0].start);
    }
    functions
}

fn copy(dwarf: &Dwarf, unit: usize, entry: &Entry, binary: &Elf) -> Option<InlinedCopy> {
    let mut listed = dwarf.unit(unit)?.die_ranges(entry).ok()?;
    let ranges: Vec<_> = std::iter::from_fn(|| listed.next().ok()?)
        .map(|range| range.begin..range.end)
        // Code that the linker discarded keeps its description, at an address near zero.
        .filter(|range| !range.is_empty() && binary.is_code(range.start))
        .collect();
    (!ranges.is_empty()).then_some(InlinedCopy { ranges })
}

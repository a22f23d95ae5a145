//! The copies of functions that the compiler inlined.

use std::ops::Range;

use hashbrown::HashMap;

use super::dwarf::{Dwarf, Entry};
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

pub(super) fn find(
    dwarf: &Dwarf,
    binary: &Elf,
    wanted: impl Fn(&Name) -> bool,
) -> Vec<InlinedFunction> {
    let mut functions: Vec<InlinedFunction> = Vec::new();
    // Each source file that inlines a function describes it anew.
    let (mut by_origin, mut by_symbol) = (HashMap::new(), HashMap::new());
    dwarf.each(gimli::DW_TAG_inlined_subroutine, |id, entry| {
        let Some(origin) = dwarf.follow(id.unit, entry, gimli::DW_AT_abstract_origin) else {
            return;
        };
        let index = by_origin.entry(origin).or_insert_with(|| {
            let name = scopes::function_name(dwarf, origin).filter(&wanted)?;
            Some(
                *by_symbol
                    .entry(name.symbol().to_owned())
                    .or_insert_with(|| {
                        functions.push(InlinedFunction {
                            name,
                            copies: Vec::new(),
                        });
                        functions.len() - 1
                    }),
            )
        });
        if let Some(index) = *index {
            functions[index]
                .copies
                .extend(copy(dwarf, id.unit, entry, binary));
        }
    });
    functions.retain(|function| !function.copies.is_empty());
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

//! The full name of a function in the debug information.

use std::ops::Range;

use gimli::{AttributeValue, UnitOffset};

use super::Name;
use super::dwarf::{Dwarf, EntryId, MAX_DEPTH};

/// A namespace, class or function.
pub(super) struct Scope {
    offset: UnitOffset,
    /// The offsets of the entries inside it.
    inside: Range<usize>,
    tag: gimli::DwTag,
}

/// The scopes of a unit, outer before inner. C has none that are part of a name.
pub(super) fn read(dwarf: &Dwarf, unit: usize) -> Option<Vec<Scope>> {
    const TAGS: [gimli::DwTag; 4] = [
        gimli::DW_TAG_namespace,
        gimli::DW_TAG_class_type,
        gimli::DW_TAG_structure_type,
        gimli::DW_TAG_subprogram,
    ];
    let unit = dwarf.unit(unit)?;
    let root = unit.entry(unit.header.root_offset()).ok()?;
    if let Some(AttributeValue::Language(
        gimli::DW_LANG_C89 | gimli::DW_LANG_C99 | gimli::DW_LANG_C11,
    )) = root.attr_value(gimli::DW_AT_language)
    {
        return None;
    }
    let mut entries = unit.entries_raw(None).ok()?;
    let mut scopes: Vec<Scope> = Vec::new();
    let mut open: Vec<(isize, usize)> = Vec::new();
    while !entries.is_empty() {
        let (offset, depth) = (entries.next_offset(), entries.next_depth());
        while let Some((_, index)) = open.pop_if(|(outer, _)| *outer >= depth) {
            scopes[index].inside.end = offset.0;
            // Most are functions that hold only their variables, and would slow every search.
            if index + 1 == scopes.len() && scopes[index].tag == gimli::DW_TAG_subprogram {
                scopes.pop();
            }
        }
        let Some(form) = entries.read_abbreviation().ok()? else {
            continue;
        };
        entries.skip_attributes(form.attributes()).ok()?;
        if form.has_children() && TAGS.contains(&form.tag()) {
            open.push((depth, scopes.len()));
            scopes.push(Scope {
                offset,
                inside: offset.0 + 1..usize::MAX,
                tag: form.tag(),
            });
        }
    }
    Some(scopes)
}

pub(super) fn function_name(dwarf: &Dwarf, id: EntryId) -> Option<Name> {
    nested_name(dwarf, id, 0)
}

fn nested_name(dwarf: &Dwarf, id: EntryId, depth: usize) -> Option<Name> {
    let mut source_name = None;
    for (id, entry) in dwarf.declarations(id) {
        let linkage = [gimli::DW_AT_linkage_name, gimli::DW_AT_MIPS_linkage_name];
        if let Some(symbol) = linkage
            .into_iter()
            .find_map(|at| dwarf.text(id.unit, &entry, at))
        {
            return Some(Name::from_symbol(&symbol));
        }
        let name = dwarf.text(id.unit, &entry, gimli::DW_AT_name);
        source_name = name.map(|name| (id, name)).or(source_name);
    }
    // gcc gives no linkage name to what is private to a file, such as a template on a lambda.
    let (id, name) = source_name?;
    let mut path = vec![name];
    let scopes = dwarf.scopes(id.unit).iter().rev();
    for scope in scopes.filter(|scope| depth < MAX_DEPTH && scope.inside.contains(&id.offset.0)) {
        let id = EntryId {
            offset: scope.offset,
            ..id
        };
        if scope.tag == gimli::DW_TAG_subprogram {
            path.extend(nested_name(dwarf, id, depth + 1).map(|name| name.display().into()));
            break;
        }
        let unnamed = if scope.tag == gimli::DW_TAG_namespace {
            "(anonymous namespace)"
        } else {
            "{lambda}"
        };
        let mut declarations = dwarf.declarations(id);
        let name =
            declarations.find_map(|(id, entry)| dwarf.text(id.unit, &entry, gimli::DW_AT_name));
        path.push(name.unwrap_or_else(|| unnamed.into()));
    }
    path.reverse();
    Some(Name::from_source(&path.join("::")))
}

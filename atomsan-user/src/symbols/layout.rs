//! The fields and elements of variables: from `table[3].lock` to bytes, and back.

use std::collections::HashMap;
use std::ops::Range;

use gimli::Operation;

use super::dwarf::{Dwarf, Entry, EntryId, MAX_DEPTH};
use super::is_library_function;

/// Rust's wrappers, whose private fields would only lengthen a name.
const OPAQUE_TYPES: [&str; 7] = [
    "Atomic",
    "Mutex<",
    "RwLock<",
    "UnsafeCell<",
    "Cell<",
    "OnceLock<",
    "LazyLock<",
];

#[derive(Debug, thiserror::Error)]
pub enum FieldError {
    #[error("its fields are unknown without debug information; build with -g")]
    NoDebugInfo,
    #[error("there is no field `{field}`; the fields are: {}", known.join(", "))]
    NoField { field: String, known: Vec<String> },
    #[error("`{0}` is applied to something that is not a struct; pointers are not followed")]
    NotStruct(String),
    #[error("`{0}` is applied to something that is not an array; pointers are not followed")]
    NotArray(String),
    #[error("index {index} is past the end of an array of {length}")]
    PastEnd { index: u64, length: u64 },
    #[error("`{0}` is neither a `.field` nor an `[index]`")]
    Syntax(String),
}

/// The entry of each global, by address.
pub(super) fn index_variables(dwarf: &Dwarf) -> HashMap<u64, EntryId> {
    let mut variables = HashMap::new();
    dwarf.each(gimli::DW_TAG_variable, |id, entry| {
        variables.extend(static_address(dwarf, id.unit, entry).map(|vaddr| (vaddr, id)));
    });
    variables
}

fn static_address(dwarf: &Dwarf, unit: usize, entry: &Entry) -> Option<u64> {
    let unit = dwarf.unit(unit)?;
    let location = entry.attr_value(gimli::DW_AT_location)?.exprloc_value()?;
    let mut operations = location.operations(unit.encoding());
    let vaddr = match operations.next().ok()?? {
        Operation::Address { address } => address,
        Operation::AddressIndex { index } => unit.address(index).ok()?,
        _ => return None,
    };
    matches!(operations.next(), Ok(None)).then_some(vaddr)
}

/// A type, or with `dimensions`, an array of it.
#[derive(Clone)]
pub(super) struct Type<'a> {
    dwarf: &'a Dwarf,
    id: EntryId,
    entry: Entry,
    dimensions: Vec<u64>,
}

pub(super) struct Field<'a> {
    pub name: String,
    pub bytes: Range<u64>,
    pub type_: Type<'a>,
}

fn number(entry: &Entry, attribute: gimli::DwAt) -> Option<u64> {
    entry.attr_value(attribute)?.udata_value()
}

impl<'a> Type<'a> {
    pub fn of_variable(dwarf: &'a Dwarf, variable: EntryId) -> Option<Self> {
        dwarf
            .declarations(variable)
            .find_map(|(id, entry)| Self::of(dwarf, id.unit, &entry))
    }

    /// The type of `owner`, seen through typedefs and qualifiers.
    fn of(dwarf: &'a Dwarf, unit: usize, owner: &Entry) -> Option<Self> {
        let mut id = dwarf.follow(unit, owner, gimli::DW_AT_type)?;
        let mut dimensions = Vec::new();
        for _ in 0..MAX_DEPTH {
            let entry = dwarf.entry(id)?;
            match entry.tag {
                gimli::DW_TAG_array_type => {
                    dimensions.extend(dwarf.children(id).iter().map(|range| {
                        let last = number(range, gimli::DW_AT_upper_bound);
                        number(range, gimli::DW_AT_count)
                            .or(last.map(|n| n.wrapping_add(1)))
                            .unwrap_or(0)
                    }))
                }
                gimli::DW_TAG_typedef
                | gimli::DW_TAG_const_type
                | gimli::DW_TAG_volatile_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type => {}
                _ => {
                    return Some(Self {
                        dwarf,
                        id,
                        entry,
                        dimensions,
                    });
                }
            }
            id = dwarf.follow(id.unit, &entry, gimli::DW_AT_type)?;
        }
        None
    }

    pub fn size(&self) -> u64 {
        // Compilers leave out the size of a pointer.
        let element = number(&self.entry, gimli::DW_AT_byte_size).unwrap_or(8);
        self.dimensions
            .iter()
            .fold(element, |size, &length| size.saturating_mul(length))
    }

    pub fn element(&self) -> Option<(Self, u64)> {
        let (&length, inner) = self.dimensions.split_first()?;
        Some((
            Self {
                dimensions: inner.to_vec(),
                ..self.clone()
            },
            length,
        ))
    }

    /// With those of base classes and of anonymous members.
    fn fields(&self, depth: usize) -> Vec<Field<'a>> {
        let mut fields = Vec::new();
        if depth == MAX_DEPTH || !self.dimensions.is_empty() {
            return fields;
        }
        for child in self.dwarf.children(self.id) {
            let Some(field) = self.field(&child) else {
                continue;
            };
            if field.name.is_empty() {
                let inner = field.type_.fields(depth + 1).into_iter();
                let base = field.bytes.start;
                fields.extend(inner.map(|f| Field {
                    bytes: shifted(f.bytes, base),
                    ..f
                }));
            } else {
                fields.push(field);
            }
        }
        fields
    }

    fn field(&self, entry: &Entry) -> Option<Field<'a>> {
        let stored = [gimli::DW_TAG_member, gimli::DW_TAG_inheritance].contains(&entry.tag);
        if !stored || entry.has_attr(gimli::DW_AT_declaration) {
            return None;
        }
        let type_ = Self::of(self.dwarf, self.id.unit, entry)?;
        let bytes = if let Some(bit) = number(entry, gimli::DW_AT_data_bit_offset) {
            bit / 8
                ..bit
                    .saturating_add(number(entry, gimli::DW_AT_bit_size)?)
                    .div_ceil(8)
        } else if let Some(location) = entry.attr_value(gimli::DW_AT_data_member_location) {
            // A virtual base has an expression here, and no fixed place.
            shifted(0..type_.size(), location.udata_value()?)
        } else {
            0..type_.size()
        };
        let name = self
            .dwarf
            .text(self.id.unit, entry, gimli::DW_AT_name)
            .unwrap_or_default();
        Some(Field { name, bytes, type_ })
    }

    /// The bytes that a path such as `.slots[2].key` selects, counted from the variable's start.
    pub fn select(mut self, mut path: &str) -> Result<Range<u64>, FieldError> {
        let mut bytes = 0..self.size();
        while !path.is_empty() {
            let next = path
                .char_indices()
                .skip(1)
                .find(|(_, c)| ['.', '['].contains(c));
            let (step, rest) = path.split_at(next.map_or(path.len(), |(at, _)| at));
            let (within, type_) = self.step(step)?;
            (bytes, self, path) = (shifted(within, bytes.start), type_, rest);
        }
        Ok(bytes)
    }

    fn step(&self, step: &str) -> Result<(Range<u64>, Self), FieldError> {
        if let Some(name) = step.strip_prefix('.') {
            let fields = self.fields(0);
            return match fields.iter().rfind(|field| field.name == name) {
                Some(field) => Ok((field.bytes.clone(), field.type_.clone())),
                None if fields.is_empty() => Err(FieldError::NotStruct(step.into())),
                None => {
                    let known = fields.into_iter().map(|field| field.name).collect();
                    Err(FieldError::NoField {
                        field: name.into(),
                        known,
                    })
                }
            };
        }
        let digits = step
            .strip_prefix('[')
            .and_then(|step| step.strip_suffix(']'));
        let index: Option<u64> = digits.and_then(|digits| digits.parse().ok());
        let index = index.ok_or_else(|| FieldError::Syntax(step.into()))?;
        let (element, length) = self
            .element()
            .ok_or_else(|| FieldError::NotArray(step.into()))?;
        if index >= length {
            return Err(FieldError::PastEnd { index, length });
        }
        Ok((
            shifted(0..element.size(), index.saturating_mul(element.size())),
            element,
        ))
    }

    /// The path to the innermost part at `offset` that the programmer named, and the offset in it.
    pub fn describe(mut self, mut offset: u64) -> (String, u64) {
        let mut path = String::new();
        for _ in 0..MAX_DEPTH {
            if let Some((element, _)) = self.element() {
                let Some(index) = offset.checked_div(element.size()) else {
                    break;
                };
                path += &format!("[{index}]");
                (offset, self) = (offset % element.size(), element);
            } else if let Some(field) = self.visible_field_at(offset) {
                path += &format!(".{}", field.name);
                (offset, self) = (offset - field.bytes.start, field.type_);
            } else {
                break;
            }
        }
        (path, offset)
    }

    fn visible_field_at(&self, offset: u64) -> Option<Field<'a>> {
        let name = self
            .dwarf
            .text(self.id.unit, &self.entry, gimli::DW_AT_name)
            .unwrap_or_default();
        if OPAQUE_TYPES.iter().any(|prefix| name.starts_with(prefix)) {
            return None;
        }
        let mut covering = self
            .fields(0)
            .into_iter()
            .filter(|field| field.bytes.contains(&offset));
        // A union does not say which member is meant, and reserved names are the library's.
        let field = covering.next().filter(|_| covering.next().is_none())?;
        (!field.name.starts_with("__") && !field.name.starts_with("_M_")).then_some(field)
    }
}

/// What is needed to follow pointers, and to tell a library's types from the user's.
impl<'a> Type<'a> {
    fn name(&self) -> String {
        let name = self
            .dwarf
            .text(self.id.unit, &self.entry, gimli::DW_AT_name);
        name.unwrap_or_default()
    }

    pub fn is_rust(&self) -> bool {
        self.dwarf.is_rust(self.id.unit)
    }

    pub fn is_scalar(&self) -> bool {
        self.dimensions.is_empty() && self.entry.tag == gimli::DW_TAG_base_type
    }

    /// Whether it is an array of unknown length, or a struct that ends in one.
    pub fn is_open_ended(&self) -> bool {
        let is_open = |type_: &Self| type_.dimensions.first() == Some(&0) && !type_.is_rust();
        is_open(self) || self.fields(0).last().is_some_and(|it| is_open(&it.type_))
    }

    /// What it points to, if that is described, and whether it is a C++ reference.
    pub fn pointee(&self) -> Option<(Self, bool)> {
        let is_reference = match self.entry.tag {
            _ if !self.dimensions.is_empty() => return None,
            gimli::DW_TAG_pointer_type => false,
            gimli::DW_TAG_reference_type | gimli::DW_TAG_rvalue_reference_type => true,
            _ => return None,
        };
        let pointee = Self::of(self.dwarf, self.id.unit, &self.entry)?;
        (!pointee.entry.has_attr(gimli::DW_AT_declaration)).then_some((pointee, is_reference))
    }

    /// The one field at `offset`. A union does not say which member is meant.
    pub fn field_at(&self, offset: u64) -> Option<Field<'a>> {
        let covers = |field: &Field| {
            let type_ = &field.type_;
            // An empty class has a byte, which it may share with another field.
            let is_empty = || type_.size() == 1 && type_.is_struct() && type_.fields(0).is_empty();
            field.bytes.contains(&offset) && !is_empty()
                || field.bytes.is_empty() && offset >= field.bytes.start && type_.is_open_ended()
        };
        let mut covering = self.fields(0).into_iter().filter(covers);
        covering.next().filter(|_| covering.next().is_none())
    }

    fn is_struct(&self) -> bool {
        let tags = [gimli::DW_TAG_structure_type, gimli::DW_TAG_class_type];
        self.dimensions.is_empty() && tags.contains(&self.entry.tag)
    }

    /// Whether its fields mean nothing to the user.
    pub fn is_library(&self) -> bool {
        if !self.is_struct() {
            return false;
        }
        let namespace = self.dwarf.outermost_namespace(self.id);
        if namespace.is_some_and(|name| is_library_function(&format!("{name}::_"))) {
            return true;
        }
        match self.is_rust() {
            true => OPAQUE_TYPES.iter().any(|it| self.name().starts_with(it)),
            false => self.fields(0).iter().any(|it| it.name.starts_with("__")),
        }
    }

    /// Whether it is like `std::lock_guard`, whose name says nothing of the lock that it points to.
    pub fn is_guard(&self) -> bool {
        let name = self.name();
        let template = name.split('<').next().unwrap_or_default();
        template.ends_with("_guard") || template.ends_with("_lock")
    }

    /// Whether it is like `std::vector`, whose pointers may be to any of its elements.
    pub fn is_container(&self) -> bool {
        self.arguments()
            .any(|it| it.name().starts_with("allocator<"))
    }

    /// Whether `other`, or what it is an array of, is one of its template arguments.
    pub fn has_argument(&self, other: &Self) -> bool {
        self.arguments().any(|argument| argument.id == other.id)
    }

    fn arguments(&self) -> impl Iterator<Item = Self> {
        let children = self.dwarf.children(self.id).into_iter();
        children
            .filter(|child| child.tag == gimli::DW_TAG_template_type_parameter)
            .filter_map(|child| Self::of(self.dwarf, self.id.unit, &child))
    }

    /// Whether it is a `Mutex` or an `RwLock`, which has what it protects in the field `data`.
    pub fn is_rust_lock(&self) -> bool {
        let name = self.name();
        self.is_struct()
            && self.is_rust()
            && (name.starts_with("Mutex<") || name.starts_with("RwLock<"))
    }

    /// The bytes that a Rust `Mutex` or `RwLock` protects, if that is what lies in `bytes` of this.
    pub fn protected(mut self, bytes: &Range<u64>) -> Option<Range<u64>> {
        let mut start = 0;
        for _ in 0..MAX_DEPTH {
            if self.is_rust_lock() {
                let data = self.step(".data").ok()?.0;
                let is_whole = shifted(0..self.size(), start) == *bytes;
                return (is_whole && !data.is_empty()).then(|| shifted(data, start));
            }
            let offset = bytes.start - start;
            (start, self) = match self.element() {
                Some((it, _)) => (bytes.start - offset.checked_rem(it.size())?, it),
                None => self
                    .field_at(offset)
                    .map(|it| (start + it.bytes.start, it.type_))?,
            };
        }
        None
    }
}

pub(super) fn shifted(range: Range<u64>, by: u64) -> Range<u64> {
    range.start.saturating_add(by)..range.end.saturating_add(by)
}

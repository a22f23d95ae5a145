//! The user's variables at one instruction, and where the debug information says that they are.

use std::ops::Range;

use gimli::{Expression, Operation};

use super::machine::{Origins, RSP, State};
use super::value::{Term, Value};
use crate::symbols::dwarf::{Dwarf, Entry, EntryId, MAX_DEPTH, Reader};
use crate::symbols::is_library_frame;
use crate::symbols::layout::Type;

/// The machine's number for each of DWARF's registers.
const REGISTERS: [usize; 16] = [0, 2, 1, 3, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];

pub struct Variable<'a> {
    pub name: String,
    pub type_: Type<'a>,
    locations: Vec<(Range<u64>, Expression<Reader>)>,
    frame_base: Option<Expression<Reader>>,
    encoding: gimli::Encoding,
}

pub enum Place {
    /// The variable is in memory at this address.
    Address(Value),
    /// Its bytes at this offset are this value.
    Part(u64, Value),
}

/// Those in scope at `vaddr`, innermost first.
pub fn in_scope<'a>(
    dwarf: &'a Dwarf,
    lists: &gimli::LocationLists<Reader>,
    vaddr: u64,
) -> Option<Vec<Variable<'a>>> {
    let mut scope = dwarf.function_at(vaddr)?;
    let unit = dwarf.unit(scope.unit)?;
    let frame_base = dwarf.entry(scope)?.attr_value(gimli::DW_AT_frame_base);
    let frame_base = frame_base.and_then(|it| it.exprloc_value());
    // There is one frame for the function, and one for each inlined call on the way to `vaddr`.
    let mut frames = dwarf.frames(vaddr);
    let mut next_is_library = || {
        let frame = frames.pop().unwrap_or_default();
        is_library_frame(frame.function.as_deref(), frame.file.as_deref(), None)
    };
    let (mut is_library, mut variables) = (next_is_library(), Vec::new());
    for _ in 0..MAX_DEPTH {
        let children = dwarf.children(scope);
        let id = |entry: &Entry| EntryId {
            offset: entry.offset,
            ..scope
        };
        let tags = [gimli::DW_TAG_variable, gimli::DW_TAG_formal_parameter];
        let declared = children.iter().filter(|it| tags.contains(&it.tag));
        variables.extend(declared.filter(|_| !is_library).filter_map(|entry| {
            let mut declarations = dwarf.declarations(id(entry));
            let name =
                declarations.find_map(|(id, it)| dwarf.text(id.unit, &it, gimli::DW_AT_name));
            Some(Variable {
                // Compilers make variables of their own, such as `__range`.
                name: name.filter(|name| !name.starts_with("__"))?,
                type_: Type::of_variable(dwarf, id(entry))?,
                locations: locations(unit, lists, entry)?,
                frame_base: frame_base.clone(),
                encoding: unit.encoding(),
            })
        }));
        let tags = [
            gimli::DW_TAG_lexical_block,
            gimli::DW_TAG_inlined_subroutine,
        ];
        let covers = |entry: &&Entry| {
            unit.die_ranges(entry).is_ok_and(|mut ranges| {
                let mut ranges = std::iter::from_fn(|| ranges.next().ok()?);
                ranges.any(|range| (range.begin..range.end).contains(&vaddr))
            })
        };
        let mut scopes = children.iter().filter(|it| tags.contains(&it.tag));
        let Some(inner) = scopes.find(covers) else {
            break;
        };
        if inner.tag == gimli::DW_TAG_inlined_subroutine {
            is_library = next_is_library();
        }
        scope = id(inner);
    }
    variables.reverse();
    Some(variables)
}

fn locations(
    unit: gimli::UnitRef<Reader>,
    lists: &gimli::LocationLists<Reader>,
    entry: &Entry,
) -> Option<Vec<(Range<u64>, Expression<Reader>)>> {
    let encoding = unit.encoding();
    let offset = match entry.attr_value(gimli::DW_AT_location)? {
        gimli::AttributeValue::LocationListsRef(offset) => offset,
        gimli::AttributeValue::DebugLocListsIndex(index) => {
            lists.get_offset(encoding, unit.loclists_base, index).ok()?
        }
        other => return Some(vec![(0..u64::MAX, other.exprloc_value()?)]),
    };
    let addresses = &unit.dwarf.debug_addr;
    let list = lists.locations(offset, encoding, unit.low_pc, addresses, unit.addr_base);
    let mut list = list.ok()?;
    let entries = std::iter::from_fn(|| list.next().ok()?);
    Some(Vec::from_iter(
        entries.map(|it| (it.range.begin..it.range.end, it.data)),
    ))
}

/// What an expression is evaluated against.
pub struct Moment<'a> {
    pub vaddr: u64,
    pub state: &'a State,
    pub origins: &'a Origins,
}

impl Variable<'_> {
    /// `None` if the debug information does not say.
    pub fn places(&self, moment: &Moment) -> Option<Vec<Place>> {
        let mut locations = self.locations.iter();
        let (_, expression) = locations.find(|(range, _)| range.contains(&moment.vaddr))?;
        self.evaluate(expression, moment, self.frame_base.as_ref())
    }

    /// Where it last got a location before `vaddr`. An optimiser gives up a pointer once it has
    /// computed the address of the field.
    pub fn last_located(&self, vaddr: u64) -> Option<u64> {
        let starts = self.locations.iter().map(|(range, _)| range.start);
        starts.filter(|&start| start <= vaddr).max()
    }

    fn evaluate(
        &self,
        expression: &Expression<Reader>,
        moment: &Moment,
        frame_base: Option<&Expression<Reader>>,
    ) -> Option<Vec<Place>> {
        let number = |register: gimli::Register| REGISTERS.get(usize::from(register.0)).copied();
        let held = |register| Some(moment.state.registers[number(register)?]);
        let mut operations = expression.clone().operations(self.encoding);
        let (mut stack, mut places) = (Vec::<Value>::new(), Vec::new());
        let (mut is_value, mut piece) = (false, 0u64);
        while let Some(operation) = operations.next().ok()? {
            let value = match operation {
                Operation::Register { register } => {
                    is_value = true;
                    stack.extend(held(register));
                    continue;
                }
                Operation::StackValue => {
                    is_value = true;
                    continue;
                }
                Operation::Piece { size_in_bits, .. } => {
                    let value = stack.pop().filter(|_| size_in_bits == 64);
                    let value = value.and_then(|it| match is_value {
                        true => Some(it),
                        false => moment.state.memory.get(&it).copied(),
                    });
                    places.extend(value.map(|value| Place::Part(piece, value)));
                    (is_value, piece) = (false, piece.checked_add(size_in_bits / 8)?);
                    continue;
                }
                Operation::RegisterOffset {
                    register, offset, ..
                } => held(register)?.offset(offset),
                Operation::FrameOffset { offset } => {
                    let (Place::Address(base) | Place::Part(_, base)) =
                        self.evaluate(frame_base?, moment, None)?.pop()?;
                    base.offset(offset)
                }
                Operation::CallFrameCFA => Value::from(Term::Entry(RSP)).offset(8),
                Operation::EntryValue { expression } => {
                    match Expression(expression).operations(self.encoding).next() {
                        Ok(Some(Operation::Register { register })) => {
                            Term::Entry(number(register)?).into()
                        }
                        _ => return None,
                    }
                }
                Operation::UnsignedConstant { value } => Value::constant(value as i64),
                Operation::SignedConstant { value } => Value::constant(value),
                Operation::PlusConstant { value } => stack.pop()?.offset(value as i64),
                Operation::Plus => stack.pop()?.add(1, stack.pop()?)?,
                Operation::Minus => stack.pop()?.times(-1)?.add(1, stack.pop()?)?,
                Operation::Deref { size: 8, .. } => moment.contents(stack.pop()?)?,
                _ => return None,
            };
            stack.push(value);
        }
        places.extend(stack.pop().map(|value| match is_value {
            true => Place::Part(0, value),
            false => Place::Address(value),
        }));
        Some(places)
    }
}

impl Moment<'_> {
    fn contents(&self, address: Value) -> Option<Value> {
        let loaded = || {
            let terms = self.state.registers.iter().flat_map(Value::terms);
            let mut terms = terms.map(|(term, _)| term);
            terms.find(|term| self.origins.get(term) == Some(&address))
        };
        (self.state.memory.get(&address).copied()).or_else(|| Some(loaded()?.into()))
    }
}

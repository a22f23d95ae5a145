//! The names that the variables of one frame have for an address.

use super::flow::{Flow, Flows};
use super::machine::{Origins, State};
use super::path::{Candidate, Path};
use super::value::Value;
use super::variables::{self, Moment, Place, Variable};
use crate::symbols::Module;
use crate::symbols::dwarf::Dwarf;

/// How many pointers a name may follow, a library's included.
const MAX_POINTERS: usize = 3;

/// A function that has got to the instruction at `vaddr`.
pub struct Frame<'a> {
    pub module: &'a Module,
    pub flow: &'a Flow,
    pub vaddr: u64,
    pub state: &'a State,
    pub origins: &'a Origins,
}

impl Frame<'_> {
    /// The best name for the `width` bytes at `address`.
    pub fn name(&self, flows: &mut Flows, address: Value, width: u64) -> Option<Candidate> {
        self.module.with_locations(|dwarf, lists| {
            let variables = variables::in_scope(dwarf, lists, self.vaddr)?;
            let mut scope = Scope {
                frame: self,
                dwarf,
                places: Vec::new(),
            };
            for variable in &variables {
                let places = self.places(flows, variable).into_iter().flatten();
                scope.places.extend(places.map(|place| (variable, place)));
            }
            let paths = scope.paths(address, width, MAX_POINTERS).into_iter();
            // Of equals, the last is taken.
            let candidates = paths.rev().filter_map(Path::finish);
            candidates.max_by_key(|candidate| candidate.merit)
        })
    }

    fn places(&self, flows: &mut Flows, variable: &Variable) -> Option<Vec<Place>> {
        let at = |vaddr, state: &State| {
            variable.places(&Moment {
                vaddr,
                state,
                origins: self.origins,
            })
        };
        at(self.vaddr, self.state).or_else(|| {
            let earlier = variable.last_located(self.vaddr)?;
            let mut places = at(earlier, &flows.state_at(self.module, self.flow, earlier)?)?;
            // Its place on the stack may be another variable's by now.
            places.retain(|place| matches!(place, Place::Part(..)));
            Some(places)
        })
    }
}

struct Scope<'a> {
    frame: &'a Frame<'a>,
    dwarf: &'a Dwarf,
    places: Vec<(&'a Variable<'a>, Place)>,
}

impl<'a> Scope<'a> {
    fn paths(&self, address: Value, width: u64, pointers: usize) -> Vec<Path<'a>> {
        let through_variable = |(variable, place): &(&'a Variable, Place)| {
            let path = || Path::new(&variable.name, variable.type_.clone());
            match *place {
                Place::Address(start) => {
                    let distance = address.distance_from(start)?;
                    path().descend(distance, width)
                }
                Place::Part(offset, pointer) => {
                    let distance = address.distance_from(pointer)?;
                    let part = path().descend(Value::constant(offset as i64), 8)?;
                    part.follow(distance, width)
                }
            }
        };
        let mut paths: Vec<_> = self.places.iter().filter_map(through_variable).collect();
        if pointers < MAX_POINTERS {
            paths.extend(self.global(address));
        }
        if pointers == 0 {
            return paths;
        }
        let loaded = address
            .terms()
            .filter_map(|(term, _)| Some((*self.frame.origins.get(&term)?, term.into())));
        let mut holders = self.frame.state.memory.clone();
        holders.extend(loaded);
        for (holder, pointer) in holders {
            if let Some(distance) = address.distance_from(pointer) {
                let found = self.paths(holder, 8, pointers - 1).into_iter();
                paths.extend(found.filter_map(|path| path.follow(distance, width)));
            }
        }
        paths
    }

    /// The path to a pointer that is kept in a global.
    fn global(&self, address: Value) -> Option<Path<'a>> {
        let module = self.frame.module;
        let global = module.global_at(address.constant as u64)?;
        let path = Path::new(global.name.display(), module.type_of(self.dwarf, global)?);
        path.descend(
            address.offset((global.range.start as i64).wrapping_neg()),
            8,
        )
    }
}

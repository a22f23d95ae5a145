//! What a register holds, as a sum of unknown terms and a constant.

use std::hash::{DefaultHasher, Hash, Hasher};

/// Enough for a pointer and two indices.
const MAX_TERMS: usize = 3;

/// A number that the code alone does not tell. Equal terms are equal numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Term {
    /// The register with this number, when the function was entered.
    Entry(usize),
    /// The address of the imported symbol whose slot is at this vaddr.
    Import(u64),
    /// The result of an instruction, or of two paths that meet.
    Result(u64),
}

impl Term {
    /// `which` tells apart the results of the instruction at `vaddr`.
    pub fn result(vaddr: u64, which: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (vaddr, which).hash(&mut hasher);
        Self::Result(hasher.finish())
    }
}

/// With no term, it is a plain number or a vaddr.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Value {
    /// Sorted, each with a factor that is not zero.
    terms: [Option<(Term, i64)>; MAX_TERMS],
    pub constant: i64,
}

impl From<Term> for Value {
    fn from(term: Term) -> Self {
        Self {
            terms: [Some((term, 1)), None, None],
            constant: 0,
        }
    }
}

impl Value {
    pub fn constant(constant: i64) -> Self {
        Self::default().offset(constant)
    }

    pub fn terms(&self) -> impl Iterator<Item = (Term, i64)> + use<> {
        self.terms.into_iter().flatten()
    }

    pub fn as_constant(&self) -> Option<i64> {
        self.terms[0].is_none().then_some(self.constant)
    }

    /// The term, if this is one term and a constant.
    pub fn base(&self) -> Option<Term> {
        match self.terms {
            [Some((term, 1)), None, _] => Some(term),
            _ => None,
        }
    }

    pub fn offset(self, by: i64) -> Self {
        Self {
            constant: self.constant.wrapping_add(by),
            ..self
        }
    }

    /// `self + factor * other`, unless that has too many terms.
    pub fn add(self, factor: i64, other: Self) -> Option<Self> {
        let mut terms: Vec<_> = self.terms().collect();
        for (term, times) in other.terms() {
            let times = times.wrapping_mul(factor);
            match terms.iter_mut().find(|known| known.0 == term) {
                Some(known) => known.1 = known.1.wrapping_add(times),
                None => terms.push((term, times)),
            }
        }
        terms.retain(|term| term.1 != 0);
        terms.sort_unstable();
        let sum = Self {
            terms: std::array::from_fn(|index| terms.get(index).copied()),
            ..self.offset(other.constant.wrapping_mul(factor))
        };
        (terms.len() <= MAX_TERMS).then_some(sum)
    }

    pub fn times(self, factor: i64) -> Option<Self> {
        Self::default().add(factor, self)
    }

    /// How far this address is from `pointer`, if it was made by adding to that.
    pub fn distance_from(self, pointer: Self) -> Option<Self> {
        let is_part = |term| self.terms().any(|own| own == term);
        let is_derived = pointer.as_constant().is_none() && pointer.terms().all(is_part);
        is_derived.then(|| self.add(-1, pointer))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_constant_folded_into_an_index_comes_out_again() {
        let [pointer, index] = [7, 6].map(|number| Value::from(Term::Entry(number)));
        let address = pointer.add(16, index.offset(1)).unwrap().offset(8);
        let distance = index.times(16).unwrap().offset(24);
        assert_eq!(address.distance_from(pointer), Some(distance));
        assert_eq!(address.distance_from(index), None);
        assert_eq!(address.distance_from(Value::constant(8)), None);
    }
}

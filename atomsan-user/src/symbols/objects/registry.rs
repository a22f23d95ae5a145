//! One name for each address, and one address for each name.

use std::collections::VecDeque;
use std::ops::Range;

/// Far more than the objects of one cycle, which are named one after another.
const REMEMBERED: usize = 64;

/// The names that were last given to objects on a stack or the heap. Reports tell objects apart by
/// name, while two events may have different names for one object, or `cart->lock` for two.
#[derive(Default)]
pub struct ObjectNames {
    /// The most recently used last.
    recent: VecDeque<(u64, String)>,
}

impl ObjectNames {
    /// The name that `address` has, or else the one that `describe` gives, with `#2` if it is taken.
    pub fn name(&mut self, address: u64, describe: impl FnOnce() -> String) -> String {
        let known = self.recent.iter().position(|entry| entry.0 == address);
        let name = match known.and_then(|index| self.recent.remove(index)) {
            Some((_, name)) => name,
            None => self.unused(&describe()),
        };
        if self.recent.len() == REMEMBERED {
            self.recent.pop_front();
        }
        self.recent.push_back((address, name.clone()));
        name
    }

    fn unused(&self, wanted: &str) -> String {
        let suffixes = self
            .recent
            .iter()
            .filter_map(|it| it.1.strip_prefix(wanted));
        let number = |suffix: &str| match suffix {
            "" => Some(1),
            _ => suffix.strip_prefix('#')?.parse().ok(),
        };
        let taken: Vec<usize> = suffixes.filter_map(number).collect();
        match (1..).find(|number| !taken.contains(number)) {
            Some(number @ 2..) => format!("{wanted}#{number}"),
            _ => wanted.into(),
        }
    }

    /// Whatever is at these addresses next is another object.
    pub fn forget(&mut self, addresses: Range<u64>) {
        self.recent.retain(|entry| !addresses.contains(&entry.0));
    }

    /// A name without the number that [`Self::name`] may have added.
    pub fn without_number(name: &str) -> &str {
        let numbered = name.rsplit_once('#');
        let numbered = numbered.filter(|(_, number)| number.parse::<usize>().is_ok());
        numbered.map_or(name, |(plain, _)| plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_addresses_go_one_to_one() {
        let mut names = ObjectNames::default();
        let given = [(8, "a->m"), (16, "a->m"), (8, "b->m"), (24, "a->m")]
            .map(|(address, name)| names.name(address, || name.into()));
        assert_eq!(given, ["a->m", "a->m#2", "a->m", "a->m#3"]);
        names.forget(0..9);
        assert_eq!(names.name(8, || "c->m".into()), "c->m");
        assert_eq!(ObjectNames::without_number("a->m#2"), "a->m");
    }
}

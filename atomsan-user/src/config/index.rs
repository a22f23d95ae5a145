//! Finding the few patterns that can match a name. An inferred config has thousands.

use hashbrown::HashMap;

use super::Pattern;
use crate::symbols::{Name, plain_spellings};

/// Up to this many are quicker to try one by one than it is to demangle the name.
const FEW: usize = 16;

pub(super) struct Index<'a> {
    patterns: Vec<&'a Pattern>,
    by_last_part: HashMap<String, Vec<usize>>,
    always: Vec<usize>,
}

/// `put` for `ns::Map<int>::put(char)`.
fn last_part(name: &str) -> String {
    let plain = plain_spellings(name).swap_remove(0);
    plain
        .rsplit("::")
        .next()
        .unwrap_or_default()
        .replace(' ', "")
}

impl<'a> Index<'a> {
    pub fn new(patterns: impl Iterator<Item = &'a Pattern>) -> Self {
        let patterns: Vec<_> = patterns.collect();
        let (mut by_last_part, mut always) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for (number, pattern) in patterns.iter().enumerate() {
            let key = last_part(pattern.text());
            if patterns.len() <= FEW || key.contains(['*', '?']) {
                always.push(number);
            } else {
                by_last_part.entry(key).or_default().push(number);
            }
        }
        Self {
            patterns,
            by_last_part,
            always,
        }
    }

    /// All that match one of `names`, and perhaps others, in the config's order.
    pub fn candidates(&self, names: &[Name]) -> Vec<&'a Pattern> {
        let mut numbers = self.always.clone();
        for name in names.iter().filter(|_| !self.by_last_part.is_empty()) {
            for key in [name.symbol(), &last_part(name.display())] {
                numbers.extend(self.by_last_part.get(key).into_iter().flatten());
            }
        }
        numbers.sort_unstable();
        numbers.dedup();
        numbers
            .into_iter()
            .map(|number| self.patterns[number])
            .collect()
    }
}

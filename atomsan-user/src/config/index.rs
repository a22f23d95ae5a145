//! Finding the few patterns that can match a name. An inferred config has thousands.

use aho_corasick::AhoCorasick;
use hashbrown::HashMap;

use super::Pattern;
use crate::symbols::{Name, plain_spellings};

/// Up to this many are quicker to try one by one than it is to demangle the name.
const FEW: usize = 16;

pub(super) struct Index<'a> {
    patterns: Vec<&'a Pattern>,
    by_last_part: HashMap<String, Vec<usize>>,
    /// The patterns with a wildcard in their last part, and a search for the word that each needs.
    globs: Vec<usize>,
    required_words: Option<AhoCorasick>,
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
        let mut globs = Vec::new();
        for (number, pattern) in patterns.iter().enumerate() {
            let key = last_part(pattern.text());
            let is_glob = key.contains(['*', '?']);
            if patterns.len() <= FEW || is_glob && pattern.required_word().is_empty() {
                always.push(number);
            } else if is_glob {
                globs.push(number);
            } else {
                by_last_part.entry(key).or_default().push(number);
            }
        }
        let words = globs.iter().map(|&number| patterns[number].required_word());
        let required_words = (!globs.is_empty())
            .then(|| AhoCorasick::new(words).ok())
            .flatten();
        if required_words.is_none() {
            always.append(&mut globs);
        }
        Self {
            patterns,
            globs,
            required_words,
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
        if let Some(words) = &self.required_words {
            let found = names
                .iter()
                .flat_map(|name| words.find_overlapping_iter(name.symbol()));
            numbers.extend(found.map(|word| self.globs[word.pattern().as_usize()]));
        }
        numbers.sort_unstable();
        numbers.dedup();
        numbers
            .into_iter()
            .map(|number| self.patterns[number])
            .collect()
    }
}

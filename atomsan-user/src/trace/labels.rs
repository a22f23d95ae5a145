//! Numbers the names that a trace gives its transactions.

use atomsan_engine::Label;
use hashbrown::HashMap;

use super::Visitor;
use crate::names::UNNAMED;
use crate::report::Note;

/// Each name costs a row of the report, and some traces give every transaction a name of its own.
const MAX_NAMES: usize = 1 << 18;
const NO_NAME: Label = Label(0);
/// Shared by all names past the limit.
pub const OTHER_NAMES: &str = "(other names)";

pub struct Labels {
    by_key: HashMap<u64, Label>,
    names: Vec<Box<str>>,
}

impl Default for Labels {
    fn default() -> Self {
        Self {
            by_key: HashMap::new(),
            names: vec![UNNAMED.into()],
        }
    }
}

impl Labels {
    /// `key` stands for the name, and is zero if there is none.
    #[inline(always)]
    pub fn label(
        &mut self,
        key: u64,
        name: impl FnOnce() -> String,
        visitor: &mut impl Visitor,
    ) -> Label {
        if key == 0 {
            return NO_NAME;
        }
        self.by_key
            .get(&key)
            .copied()
            .unwrap_or_else(|| self.add(key, name, visitor))
    }

    #[cold]
    fn add(
        &mut self,
        key: u64,
        name: impl FnOnce() -> String,
        visitor: &mut impl Visitor,
    ) -> Label {
        if self.by_key.len() < MAX_NAMES {
            self.by_key.insert(key, Label(self.names.len() as u32));
            self.names.push(name().into());
        } else if self.names.len() == MAX_NAMES + 1 {
            self.names.push(OTHER_NAMES.into());
            visitor.note(Note::Warning(format!(
                "the trace has more than {MAX_NAMES} transaction names; \
                 the rest are checked under the one name {OTHER_NAMES}"
            )));
        }
        Label(self.names.len() as u32 - 1)
    }

    pub fn name(&self, label: Label) -> &str {
        &self.names[label.0 as usize]
    }
}

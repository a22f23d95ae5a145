//! A private, unchanging copy of what the host said about the address space.

use alloc::vec::Vec;

use atomsan_common::channel::{Hook, Range, Ranges};

#[derive(Default)]
pub struct Roles {
    code: Vec<Range>,
    ignored_objects: Vec<Range>,
    pub hooks: Vec<Range>,
    pub modules: Vec<Range>,
}

fn find(sorted: &[Range], address: u64) -> Option<&Range> {
    sorted
        .get(sorted.partition_point(|range| range.end <= address))
        .filter(|range| range.start <= address)
}

impl Roles {
    pub fn copy(ranges: &Ranges) -> Self {
        let (ignored_objects, hooks) = ranges.ignored_objects.read().partition(|it| it.roles == 0);
        Self {
            code: ranges.code.read().collect(),
            ignored_objects,
            hooks,
            modules: ranges.modules.read().collect(),
        }
    }

    /// The roles and label of the function that a call returns into.
    pub fn function(&self, return_address: u64) -> Range {
        find(&self.code, return_address.wrapping_sub(1))
            .copied()
            .unwrap_or_default()
    }

    pub fn hook(&self, site: u64) -> Option<Hook> {
        Some(Hook::of(find(&self.hooks, site)?)?.0)
    }

    pub fn module(&self, address: u64) -> Option<&Range> {
        find(&self.modules, address)
    }

    pub fn ignores(&self, address: u64) -> bool {
        find(&self.ignored_objects, address).is_some()
    }
}

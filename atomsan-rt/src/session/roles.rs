//! A private, unchanging copy of what the host said about the address space.

use alloc::vec::Vec;

use atomsan_common::channel::{Range, Ranges};

#[derive(Default)]
pub struct Roles {
    code: Vec<Range>,
    ignored_objects: Vec<Range>,
    pub modules: Vec<Range>,
}

fn find(sorted: &[Range], address: u64) -> Option<&Range> {
    sorted
        .get(sorted.partition_point(|range| range.end <= address))
        .filter(|range| range.start <= address)
}

impl Roles {
    pub fn copy(ranges: &Ranges) -> Self {
        Self {
            code: ranges.code.read().collect(),
            ignored_objects: ranges.ignored_objects.read().collect(),
            modules: ranges.modules.read().collect(),
        }
    }

    /// The roles and label of the function that a call returns into.
    pub fn function(&self, return_address: u64) -> Range {
        find(&self.code, return_address.wrapping_sub(1))
            .copied()
            .unwrap_or_default()
    }

    pub fn module(&self, address: u64) -> Option<&Range> {
        find(&self.modules, address)
    }

    pub fn ignores(&self, address: u64) -> bool {
        find(&self.ignored_objects, address).is_some()
    }
}

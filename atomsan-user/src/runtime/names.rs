//! What the addresses and numbers in a runtime's messages mean.

use std::collections::BTreeMap;

use atomsan_common::channel::LocationTable;
use atomsan_engine::{Label, Location, ObjectId, ThreadId};

use super::context::Context;
use crate::names::{Frame, Names, Object};
use crate::symbols::AddressSpace;
use crate::toolchain::is_runtime_function;

/// Stands for [`ProcessNames::closing_stack`]. The runtime's own locations are far smaller.
pub(super) const CLOSING: Location = Location(u64::MAX);

/// Heap blocks by their start, each with its end and the location that allocated it.
#[derive(Default)]
pub(super) struct Heap(BTreeMap<u64, (u64, u32)>);

impl Heap {
    pub fn allocate(&mut self, start: u64, end: u64, location: u32) {
        self.forget(start, end);
        self.0.insert(start, (end, location));
    }

    pub fn forget(&mut self, start: u64, end: u64) {
        self.0
            .extract_if(start..end.max(start), |_, _| true)
            .for_each(drop);
    }

    fn block_at(&self, address: u64) -> Option<(u64, u32)> {
        let (&start, &(end, location)) = self.0.range(..=address).next_back()?;
        (address < end).then_some((start, location))
    }
}

pub(super) struct ProcessNames<'a> {
    pub context: &'a Context,
    pub space: &'a AddressSpace,
    pub locations: &'a LocationTable,
    pub heap: &'a Heap,
    /// Return addresses, innermost first.
    pub closing_stack: &'a [u64],
}

impl ProcessNames<'_> {
    fn frames(&self, return_addresses: impl Iterator<Item = u64>) -> Vec<Frame> {
        let own = return_addresses.filter(|&address| !in_runtime(self.space, address));
        own.flat_map(|address| self.space.call_frames(address))
            .collect()
    }
}

/// The runtime calls each thread's start function, and is no part of the user's stack.
pub(super) fn in_runtime(space: &AddressSpace, return_address: u64) -> bool {
    let call = return_address.wrapping_sub(1);
    space.module_at(call).is_some_and(|loaded| {
        let function = loaded.module.function_at(loaded.vaddr(call));
        loaded.module.file_name().starts_with("libtsan.so")
            || function.is_some_and(is_runtime_function)
    })
}

impl Names for ProcessNames<'_> {
    fn thread(&mut self, thread: ThreadId) -> String {
        format!("T{}", thread.0)
    }

    fn object(&mut self, ObjectId(address): ObjectId, _: Location) -> Object {
        let Some((start, location)) = self.heap.block_at(address) else {
            return self.space.object(address);
        };
        Object {
            name: match address - start {
                0 => format!("{start:#x}"),
                offset => format!("{start:#x}+{offset:#x}"),
            },
            stable: false,
            allocated_at: self.frames(self.locations.frames(location)),
        }
    }

    fn transaction(&mut self, label: Label) -> String {
        self.context.state().labels.name(label.0).into()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        match location {
            CLOSING => self.frames(self.closing_stack.iter().copied()),
            Location(location) => self.frames(self.locations.frames(location as u32)),
        }
    }
}

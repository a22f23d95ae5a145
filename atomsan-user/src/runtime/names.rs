//! What the addresses and numbers in a runtime's messages mean.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use atomsan_common::channel::LocationTable;
use atomsan_engine::{Label, Location, ObjectId, ThreadId};

use super::context::Context;
use super::threads::{self, Threads};
use crate::names::{Frame, Names, Object, Process, ThreadDetails};
use crate::symbols::{AddressSpace, ObjectNames};
use crate::toolchain::is_runtime_function;

/// Stands for [`ProcessNames::closing_stack`]. The runtime's own locations are far smaller.
pub(super) const CLOSING: Location = Location(u64::MAX);

/// What is known of the objects that are no globals.
#[derive(Default)]
pub(super) struct Heap {
    /// By their start, each with its end and the location that allocated it.
    blocks: BTreeMap<u64, (u64, u32)>,
    names: RefCell<ObjectNames>,
    /// The thread and the location that were named last, which in a report are the closing event's.
    latest: Cell<(u32, Location)>,
}

impl Heap {
    pub fn allocate(&mut self, start: u64, end: u64, location: u32) {
        self.forget(start, end);
        self.blocks.insert(start, (end, location));
    }

    pub fn forget(&mut self, start: u64, end: u64) {
        self.names.get_mut().forget(start..end);
        self.blocks
            .extract_if(start..end.max(start), |_, _| true)
            .for_each(drop);
    }

    fn block_at(&self, address: u64) -> Option<(u64, u32)> {
        let (&start, &(end, location)) = self.blocks.range(..=address).next_back()?;
        (address < end).then_some((start, location))
    }
}

pub(super) struct ProcessNames<'a> {
    pub context: &'a Context,
    pub space: &'a AddressSpace,
    pub locations: &'a LocationTable,
    pub heap: &'a Heap,
    pub threads: &'a Threads,
    /// Return addresses, innermost first.
    pub closing_stack: &'a [u64],
}

impl ProcessNames<'_> {
    fn frames(&self, return_addresses: impl Iterator<Item = u64>) -> Vec<Frame> {
        let own = return_addresses.filter(|&address| !in_runtime(self.space, address));
        own.flat_map(|address| self.space.call_frames(address))
            .collect()
    }

    fn return_addresses(&self, location: Location) -> Vec<u64> {
        match location {
            CLOSING => self.closing_stack.into(),
            Location(location) => self.locations.frames(location as u32).collect(),
        }
    }

    /// By the code that touched it, or else by the code that allocated it, or else by its address.
    fn describe(&self, address: u64, location: Location) -> String {
        let block = self.heap.block_at(address);
        let allocated = || {
            let (start, location) = block?;
            let stack = self.return_addresses(Location(location.into()));
            self.space.name_in_block(&stack, address - start)
        };
        let touched = self.space.name_operand(&self.return_addresses(location));
        touched.or_else(allocated).unwrap_or_else(|| match block {
            Some((start, _)) if start < address => format!("{start:#x}+{:#x}", address - start),
            _ => format!("{address:#x}"),
        })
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
        self.heap
            .latest
            .update(|(_, location)| (thread.0, location));
        threads::label(thread)
    }

    fn thread_details(&mut self, thread: ThreadId) -> ThreadDetails {
        let (name, location) = self.threads.details(thread);
        ThreadDetails {
            name,
            created_at: self.frames(self.locations.frames(location)),
        }
    }

    fn suspension(&mut self, thread: ThreadId) -> Vec<Frame> {
        self.frames(self.locations.frames(self.threads.suspended_at(thread)))
    }

    fn object(&mut self, ObjectId(address): ObjectId, location: Location) -> Object {
        let block = self.heap.block_at(address);
        if block.is_none() && self.space.module_at(address).is_some() {
            return self.space.object(address);
        }
        let mut names = self.heap.names.borrow_mut();
        Object {
            name: names.name(address, || self.describe(address, location)),
            stable: false,
            allocated_at: block
                .map_or(Vec::new(), |(_, at)| self.frames(self.locations.frames(at))),
        }
    }

    fn process(&mut self) -> Option<Process> {
        let (thread, location) = self.heap.latest.get();
        self.space.process(|| {
            let details = self.thread_details(ThreadId(thread));
            (
                details.name,
                [self.stack(location), details.created_at].concat(),
            )
        })
    }

    fn transaction(&mut self, label: Label) -> String {
        self.context.state().labels.name(label.0).into()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        self.heap.latest.update(|(thread, _)| (thread, location));
        self.frames(self.return_addresses(location).into_iter())
    }
}

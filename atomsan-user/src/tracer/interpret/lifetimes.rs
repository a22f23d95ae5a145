//! When an address comes to mean another object.

use std::collections::BTreeSet;

use atomsan_engine::{Location, ObjectId, Op, ThreadId};

use super::{Interpreter, ProcessState};
use crate::tracer::image::Hit;
use crate::tracer::plan::allocator;

/// Past this many, the set starts again. An object that is still in use is soon back in it.
const MAX_TOUCHED: usize = 1 << 20;

/// The objects that the engine has been told of, so that most calls of `free` are no event.
#[derive(Default)]
pub struct Touched(BTreeSet<u64>);

impl ProcessState {
    #[inline]
    pub fn remember(&mut self, object: u64) {
        if self.touched.0.len() >= MAX_TOUCHED {
            self.touched.0.clear();
        }
        if self.touched.0.insert(object) {
            self.counts.touched_unnamed |= self.image.space.module_at(object).is_none();
        }
    }

    pub fn forget(&mut self, thread: ThreadId, object: u64, location: Location) {
        self.touched.0.remove(&object);
        self.holders.forget(object);
        self.naming.forget(object);
        let first = ObjectId(object);
        self.emit(thread, Op::Forget { first, len: 1 }, location);
    }
}

impl Interpreter {
    pub(super) fn free(&mut self, hit: &Hit) {
        let block = allocator::block(hit.header.value, hit.header.detail);
        while let Some(&object) = self.shared.touched.0.range(block.clone()).next() {
            // The probe names no thread. Forgetting orders nothing, so any live one will do.
            let threads = self.threads.values().flatten();
            let Some(thread) = threads.map(|it| it.id).next() else {
                return;
            };
            self.shared.forget(thread, object, Location::default());
        }
    }
}

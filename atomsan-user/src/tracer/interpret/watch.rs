//! Watchpoint hits as reads and writes.

use atomsan_common::probe::kind;
use atomsan_engine::{Location, Op};

use super::naming::View;
use super::thread::CurrentThread;
use crate::tracer::image::Hit;
use crate::tracer::x86::{Access, Direction};

/// A thread born while watchpoints were being set may have two, which report one access within
/// this many nanoseconds. Two accesses take a trap each, which is slower.
const ECHO: u64 = 700;

impl CurrentThread<'_> {
    pub fn watch(&mut self, hit: &Hit) {
        let header = &hit.header;
        let previous = self.thread.previous.replace(*hit);
        let mut watches = self.process.image.watches.iter();
        let Some(mut range) = watches.find(|it| it.start == header.value).cloned() else {
            return;
        };
        self.grant_requests();
        self.close_popped(hit);
        self.close_ended(hit);
        let echoes = |it: Hit| {
            (it.header.kind, it.header.value, it.stack) == (kind::WATCH, header.value, hit.stack)
                && header.time.abs_diff(it.header.time) < ECHO
        };
        if previous.is_some_and(echoes) {
            return;
        }
        let (access, location) = self.access(hit, previous);
        // A call or jump through the variable traps at its target, and is a read.
        let writes = access
            .as_ref()
            .is_some_and(|access| match access.direction {
                Direction::Copy => header.detail != 0,
                direction => direction == Direction::Write,
            });
        if let Some(exact) = access.and_then(|access| access.exact)
            && exact.start < range.end
            && range.start < exact.end
        {
            range = range.start.max(exact.start)..range.end.min(exact.end);
        }
        let len = (range.end - range.start) as u32;
        let op = |first| match writes {
            true => Op::WriteRange { first, len },
            false => Op::ReadRange { first, len },
        };
        self.touch(range.start, op, location);
    }

    fn access(&mut self, hit: &Hit, previous: Option<Hit>) -> (Option<Access>, Location) {
        let code = &mut self.process.naming.code;
        // The kernel runs a probed instruction from a page of its own, just after its probe.
        let displaced = code.space().module_at(hit.header.ip).is_none();
        match previous.filter(|it| displaced && it.header.kind == kind::SITE) {
            Some(probe) => (code.access_at(probe.header.ip), View::Probe.of(probe.stack)),
            None => (
                code.access_before(hit.header.ip),
                View::Previous.of(hit.stack),
            ),
        }
    }
}

//! The shadow call stack: one frame for each instrumented function that has not returned.

use core::cell::Cell;
use core::sync::atomic::{Ordering, compiler_fence};

use atomsan_common::channel::role;

use crate::arch::{self, Caller};
use crate::locations::mix;
use crate::sys::memory::{self, Zeroed};

/// More than a 16 MiB stack can hold. A deeper one starts over, as after a switch of stacks.
const CAPACITY: usize = 1 << 20;
/// No function is taken to be longer than this when a return address is recovered from the stack.
const MAX_FUNCTION_SIZE: u64 = 1 << 18;

/// What must be undone when a frame ends.
pub mod duty {
    pub const SCOPE: u32 = 1;
    pub const IGNORE: u32 = 2;
    pub const REGION_END: u32 = 4;
    pub const OWN_LOCK: u32 = 8;
    /// It crossed into or out of the standard library.
    pub const LIBRARY: u32 = 16;
    /// While refining: it is a candidate, whether or not it has been dropped.
    pub const CANDIDATE: u32 = 32;
    /// Not a function: the bottom of the stack, or the start of a signal handler.
    pub const BARRIER: u32 = 64;
}

#[repr(C, align(64))]
pub struct Frame {
    /// Where the function returns to, and an address inside it.
    pub returns_to: Cell<u64>,
    pub pc: Cell<u64>,
    /// Its stack pointer. A barrier has the highest, so nothing above it looks stale.
    pub sp: Cell<u64>,
    /// A hash of all the return addresses up to here.
    path: Cell<u64>,
    pub duties: Cell<u32>,
    pub label: Cell<u32>,
    /// The library call to restore; for a signal, the stack pointer of its handler.
    pub saved: Cell<u64>,
    /// While refining, the first stamp that belongs to the function.
    pub stamp: Cell<u64>,
}

// SAFETY: made of integers.
unsafe impl Zeroed for Frame {}

impl Frame {
    #[inline(always)]
    pub fn has(&self, duty: u32) -> bool {
        self.duties.get() & duty != 0
    }

    fn make_barrier(&self, sp: u64) {
        self.duties.set(duty::BARRIER);
        self.sp.set(u64::MAX);
        self.saved.set(sp);
    }
}

pub struct Frames {
    stack: &'static [Frame; CAPACITY],
    top: Cell<usize>,
    /// The roles of a function that changes nothing: [`role::LIBRARY`] inside the library, else 0.
    quiet_roles: Cell<u32>,
    /// The roles of an atomic function that only needs counting, or a value that no function has.
    nested_roles: Cell<u32>,
    /// Where the user's code called into the standard library, or 0 outside it.
    library_call: Cell<u64>,
}

impl Frames {
    pub fn new() -> Option<Self> {
        let (top, quiet_roles, nested_roles, library_call) = Default::default();
        Some(Self {
            stack: memory::table()?,
            top,
            quiet_roles,
            nested_roles,
            library_call,
        })
    }

    pub fn clear(&self) {
        self.stack[0].make_barrier(u64::MAX);
        self.top.set(0);
        self.set_library_call(0);
        self.allow_nesting(false);
    }

    #[inline(always)]
    pub fn top(&self) -> &'static Frame {
        &self.stack[self.top.get() % CAPACITY]
    }

    pub fn is_at_bottom(&self) -> bool {
        self.top.get() == 0
    }

    /// Leaves room for a signal's two frames.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.top.get() >= CAPACITY - 3
    }

    #[inline(always)]
    pub fn push(&self, returns_to: u64, caller: Caller<'_>) -> &'static Frame {
        let index = (self.top.get() + 1) % CAPACITY;
        let frame = &self.stack[index];
        frame.returns_to.set(returns_to);
        frame.pc.set(caller.pc());
        frame.sp.set(caller.sp());
        frame.path.set(mix(self.top().path.get(), returns_to));
        frame.duties.set(0);
        compiler_fence(Ordering::SeqCst);
        self.top.set(index);
        frame
    }

    /// The top frame must not be the bottom.
    #[inline(always)]
    pub fn pop(&self) {
        self.top.set(self.below(self.top.get()));
    }

    #[inline(always)]
    fn below(&self, index: usize) -> usize {
        index - 1 - usize::from(self.stack[index % CAPACITY].has(duty::BARRIER))
    }

    /// Starts a signal handler's frames. It skips a slot, which an interrupted push may be filling.
    pub fn push_signal(&self, sp: u64) {
        if !self.is_full() {
            let barrier = &self.stack[self.top.get() + 2];
            barrier.make_barrier(sp);
            barrier.path.set(self.top().path.get());
            compiler_fence(Ordering::SeqCst);
            self.top.set(self.top.get() + 2);
        }
    }

    /// Ends the handler that [`Self::push_signal`] started, unless its frames were dropped meanwhile.
    pub fn pop_signal(&self, sp: u64) {
        if self.top().has(duty::BARRIER) && self.top().saved.get() == sp {
            self.pop();
        }
    }

    /// The stack pointer of the outermost function, or 0.
    pub fn outermost_sp(&self) -> u64 {
        if self.is_at_bottom() {
            0
        } else {
            self.stack[1].sp.get()
        }
    }

    /// Innermost first, barriers included, except the bottom.
    pub fn iter(&self) -> impl Iterator<Item = &'static Frame> {
        let indices = core::iter::successors(Some(self.top.get()), |index| {
            (*index > 0).then(|| self.below(*index))
        });
        let stack = self.stack;
        indices
            .take_while(|index| *index > 0)
            .map(move |index| &stack[index])
    }

    /// Writes as much of the call stack at a hook as fits, innermost first, and returns how much.
    #[inline]
    pub fn capture<const N: usize>(&self, caller: Caller<'_>, stack: &mut [u64; N]) -> usize {
        stack[0] = caller.pc();
        let mut depth = 1;
        if let Some(call) = self.call_out_of_top(caller) {
            stack[1] = call;
            depth = 2;
        }
        let mut index = self.top.get();
        while index > 0 && depth < N {
            let frame = &self.stack[index % CAPACITY];
            stack[depth] = frame.returns_to.get();
            depth += usize::from(!frame.has(duty::BARRIER));
            index = self.below(index);
        }
        depth
    }

    /// A hash of all that [`Self::capture`] would give, at a fraction of the cost.
    #[inline(always)]
    pub fn fingerprint(&self, caller: Caller<'_>) -> u64 {
        mix(
            mix(
                self.top().path.get(),
                self.call_out_of_top(caller).unwrap_or(0),
            ),
            caller.pc(),
        )
    }

    /// When uninstrumented code called the hook (`operator new`, say), no frame holds the line of
    /// the instrumented function that called it. The machine stack does.
    #[inline]
    fn call_out_of_top(&self, caller: Caller<'_>) -> Option<u64> {
        let top = self.top();
        let is_inside = |address: u64| address.wrapping_sub(top.pc.get()) < MAX_FUNCTION_SIZE;
        let is_near = top.sp.get().wrapping_sub(caller.sp() + 1) < arch::PAGE as u64;
        // SAFETY: the frame is less than a page above the hook's, so on the same, mapped stack.
        (is_near && !is_inside(caller.pc()))
            .then(|| unsafe { arch::return_address_below(top.sp.get()) })
            .filter(|address| is_inside(*address))
    }

    #[inline(always)]
    pub fn changes_nothing(&self, roles: u32) -> bool {
        roles == self.quiet_roles.get()
    }

    #[inline(always)]
    pub fn only_nests(&self, roles: u32) -> bool {
        roles == self.nested_roles.get()
    }

    /// Allowed only while an atomic frame is open, which then outlasts every frame inside it.
    #[inline(always)]
    pub fn allow_nesting(&self, allowed: bool) {
        self.nested_roles.set(if allowed {
            role::ATOMIC | self.quiet_roles.get()
        } else {
            u32::MAX
        });
    }

    #[inline(always)]
    pub fn library_call(&self) -> u64 {
        self.library_call.get()
    }

    #[inline(always)]
    pub fn set_library_call(&self, call: u64) {
        self.library_call.set(call);
        self.quiet_roles
            .set(if call == 0 { 0 } else { role::LIBRARY });
        self.allow_nesting(self.nested_roles.get() != u32::MAX);
    }
}

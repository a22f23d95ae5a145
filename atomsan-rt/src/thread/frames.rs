//! The shadow call stack: one frame for each instrumented function that has not returned.

use alloc::vec::Vec;
use core::cell::Cell;
use core::ptr;
use core::sync::atomic::{Ordering, compiler_fence};

use atomsan_common::channel::role;
use atomsan_shadow::Platform;
use bytemuck::Zeroable;

use crate::arch::{self, Caller};
use crate::session::mix;
use crate::sys::Linux;

/// More than a 16 MiB stack can hold. A deeper one starts over, as after a switch of stacks.
const CAPACITY: usize = 1 << 20;
/// No function is taken to be longer than this when a return address is recovered from the stack.
const MAX_FUNCTION_SIZE: u64 = 1 << 18;

/// What must be undone when a frame ends.
pub mod frame_flag {
    pub const SCOPE: u32 = 1;
    pub const IGNORE: u32 = 2;
    pub const REGION_END: u32 = 4;
    /// It is one step of a task.
    pub const TASK: u32 = 8;
    /// It crossed into or out of a library.
    pub const LIBRARY: u32 = 16;
    /// While refining: it is a candidate, whether or not it has been dropped.
    pub const CANDIDATE: u32 = 32;
    /// Not a function: the bottom of the stack, or the start of a signal handler.
    pub const BOUNDARY: u32 = 64;
}

#[derive(Clone)]
#[repr(C, align(64))]
pub struct ShadowFrame {
    /// Where the function returns to, and an address inside it.
    pub returns_to: Cell<u64>,
    pub pc: Cell<u64>,
    /// Its stack pointer. A boundary has the highest, so nothing above it looks stale.
    pub sp: Cell<u64>,
    /// A hash of all the return addresses up to here.
    path: Cell<u64>,
    pub flags: Cell<u32>,
    pub label: Cell<u32>,
    /// The library call to restore; for a signal, the stack pointer of its handler.
    pub saved: Cell<u64>,
    /// When it was entered: the first epoch of a candidate, and otherwise the thread's count of events.
    pub epoch: Cell<u64>,
}

// SAFETY: made of integers.
unsafe impl Zeroable for ShadowFrame {}

impl ShadowFrame {
    #[inline(always)]
    pub fn has(&self, flag: u32) -> bool {
        self.flags.get() & flag != 0
    }

    #[inline(always)]
    fn may_contain(&self, address: u64) -> bool {
        address.wrapping_sub(self.pc.get()) < MAX_FUNCTION_SIZE
    }

    /// The return address of the call that the function is making, if that can be read safely.
    /// `inner_sp` is that of a live frame of its callee, or of one further in.
    #[inline]
    pub fn current_call(&self, inner_sp: u64) -> Option<u64> {
        let is_near = self.sp.get().wrapping_sub(inner_sp) <= arch::PAGE as u64;
        // SAFETY: the frame is at most a page above a live one, so on the same, mapped stack.
        let address = is_near.then(|| unsafe { arch::return_address_below(self.sp.get()) });
        address.filter(|address| self.may_contain(*address))
    }

    fn make_boundary(&self, sp: u64) {
        self.flags.set(frame_flag::BOUNDARY);
        self.sp.set(u64::MAX);
        self.saved.set(sp);
    }
}

/// The frames of a fiber that is not running, outermost first, and its call into a library.
#[derive(Default)]
pub struct SavedFrames(Vec<ShadowFrame>, u64);

pub struct ShadowStack {
    top: Cell<&'static ShadowFrame>,
    bottom: &'static ShadowFrame,
    /// The last frame that leaves room above it for a function's and a signal's.
    limit: *const ShadowFrame,
    /// The roles of a function that changes nothing: [`role::LIBRARY`] inside the library, else 0.
    quiet_roles: Cell<u32>,
    /// The roles of an atomic function that only needs counting, or a value that no function has.
    nested_roles: Cell<u32>,
    /// Where the user's code called into a library, or 0 outside it.
    library_call: Cell<u64>,
}

impl ShadowStack {
    pub fn new() -> Option<Self> {
        let stack: &[ShadowFrame; CAPACITY] = Linux::table()?;
        let (quiet_roles, nested_roles, library_call) = Default::default();
        let (bottom, limit) = (&stack[0], stack.as_ptr().wrapping_add(CAPACITY - 4));
        Some(Self {
            top: Cell::new(bottom),
            bottom,
            limit,
            quiet_roles,
            nested_roles,
            library_call,
        })
    }

    pub fn clear(&self) {
        self.bottom.make_boundary(u64::MAX);
        self.top.set(self.bottom);
        self.set_library_call(0);
        self.allow_nesting(false);
    }

    /// Replaces all the frames with those of another stack.
    pub fn exchange(&self, other: SavedFrames) -> SavedFrames {
        let len = (ptr::from_ref(self.top()).addr() - ptr::from_ref(self.bottom).addr())
            / size_of::<ShadowFrame>();
        let frames = (1..=len).map(|index| self.offset(self.bottom, index as isize).clone());
        let own = SavedFrames(frames.collect(), self.library_call());
        self.clear();
        for saved in other.0 {
            let frame = self.offset(self.top(), 1);
            frame.returns_to.swap(&saved.returns_to);
            frame.pc.swap(&saved.pc);
            frame.sp.swap(&saved.sp);
            frame.path.swap(&saved.path);
            frame.flags.swap(&saved.flags);
            frame.label.swap(&saved.label);
            frame.saved.swap(&saved.saved);
            frame.epoch.swap(&saved.epoch);
            self.top.set(frame);
        }
        self.set_library_call(other.1);
        own
    }

    /// The frame `distance` slots from `frame`, which must be inside the stack.
    #[inline(always)]
    fn offset(&self, frame: &ShadowFrame, distance: isize) -> &'static ShadowFrame {
        let address = ptr::from_ref(frame)
            .addr()
            .wrapping_add_signed(distance * size_of::<ShadowFrame>() as isize);
        debug_assert!(
            (ptr::from_ref(self.bottom).addr()..=self.limit.wrapping_add(3).addr())
                .contains(&address)
        );
        // SAFETY: callers go up only while the stack is not full, and down only above its bottom.
        unsafe { &*self.limit.with_addr(address) }
    }

    #[inline(always)]
    fn below(&self, frame: &ShadowFrame) -> &'static ShadowFrame {
        self.offset(
            frame,
            if frame.has(frame_flag::BOUNDARY) {
                -2
            } else {
                -1
            },
        )
    }

    #[inline(always)]
    pub fn top(&self) -> &'static ShadowFrame {
        self.top.get()
    }

    pub fn is_at_bottom(&self) -> bool {
        ptr::eq(self.top(), self.bottom)
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        ptr::from_ref(self.top()) > self.limit
    }

    /// The stack must not be full.
    #[inline(always)]
    pub fn push(&self, returns_to: u64, caller: Caller<'_>, events: u64) -> &'static ShadowFrame {
        let (path, frame) = (self.top().path.get(), self.offset(self.top(), 1));
        frame.returns_to.set(returns_to);
        frame.pc.set(caller.pc());
        frame.sp.set(caller.sp());
        frame.path.set(mix(path, returns_to));
        frame.flags.set(0);
        frame.epoch.set(events);
        compiler_fence(Ordering::SeqCst);
        self.top.set(frame);
        frame
    }

    /// The top frame must not be the bottom.
    #[inline(always)]
    pub fn pop(&self) {
        self.top.set(self.below(self.top()));
    }

    /// Starts a signal handler's frames. It skips a slot, which an interrupted push may be filling.
    pub fn push_signal(&self, sp: u64) {
        if !self.is_full() {
            let boundary = self.offset(self.top(), 2);
            boundary.make_boundary(sp);
            boundary.path.set(self.top().path.get());
            compiler_fence(Ordering::SeqCst);
            self.top.set(boundary);
        }
    }

    /// Ends the handler that [`Self::push_signal`] started, unless its frames were dropped meanwhile.
    pub fn pop_signal(&self, sp: u64) {
        if self.top().has(frame_flag::BOUNDARY) && self.top().saved.get() == sp {
            self.pop();
        }
    }

    /// The stack pointer of the outermost function, or 0.
    pub fn outermost_sp(&self) -> u64 {
        if self.is_at_bottom() {
            0
        } else {
            self.offset(self.bottom, 1).sp.get()
        }
    }

    /// Innermost first, boundarys included, except the bottom.
    pub fn iter(&self) -> impl Iterator<Item = &'static ShadowFrame> {
        let above_bottom =
            |frame: &'static ShadowFrame| (!ptr::eq(frame, self.bottom)).then_some(frame);
        core::iter::successors(above_bottom(self.top()), move |frame| {
            above_bottom(self.below(frame))
        })
    }

    /// Writes as much of the call stack at a hook as fits, innermost first, and returns how much.
    pub fn capture(&self, caller: Caller<'_>, stack: &mut [u64]) -> usize {
        let callers = self
            .iter()
            .filter(|frame| !frame.has(frame_flag::BOUNDARY))
            .map(|frame| frame.returns_to.get());
        let addresses = [caller.pc()]
            .into_iter()
            .chain(self.call_out_of_top(caller))
            .chain(callers);
        stack
            .iter_mut()
            .zip(addresses)
            .map(|(slot, address)| *slot = address)
            .count()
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
        (!top.may_contain(caller.pc())).then(|| top.current_call(caller.sp()))?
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

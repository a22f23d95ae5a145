//! Whose code an event comes from: the user's, or a library's, and then what that code is for.
//!
//! The host reads a [`Code`] from the symbols at each return address. [`Context::of`] folds those of
//! one call stack into what the rules need.

use bytemuck::{CheckedBitPattern, NoUninit, Zeroable};

/// What a library's function is for, as its name or the config tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, CheckedBitPattern, NoUninit, Zeroable)]
#[repr(u8)]
pub enum Convention {
    #[default]
    None,
    Lock,
    SharedLock,
    /// Like [`Self::Lock`], but another thread may be the one to give it back.
    Semaphore,
    /// An unlock, a destructor, or dropping a reference.
    GiveBack,
    /// Nothing inside conflicts: taking a reference, waking a waiter, an executor's work.
    Hidden,
    /// Taking a reference through a weak one, which fails if the last one has been dropped.
    WeakReference,
}

impl Convention {
    pub fn acquires(self) -> bool {
        matches!(self, Self::Lock | Self::SharedLock | Self::Semaphore)
    }
}

/// The bits of [`Code::flags`] and [`Context::flags`].
pub mod code_flag {
    /// One of the inlined frames is the user's. The flags below are of the frames inside that one.
    pub const USER: u16 = 1;
    /// There is a library's frame.
    pub const LIBRARY: u16 = 1 << 1;
    /// There is a library's frame that is more than a thin wrapper, such as `std::atomic`.
    pub const OPAQUE: u16 = 1 << 2;
    /// There is a wait for a condition, outside of any frame that has a convention.
    pub const WAITS: u16 = 1 << 3;
    pub const SHARED: u16 = 1 << 4;
    pub const TRIES: u16 = 1 << 5;
    /// There is a constructor, an assignment or a clone, in which adding to an atomic counts a reference.
    pub const COPIES: u16 = 1 << 6;
    /// There is a future's poll, of which one await makes many.
    pub const POLLS: u16 = 1 << 7;
    /// Some frame, even outside the user's, hides all that it calls, as one-time initialisation does.
    pub const HIDES_CALLEES: u16 = 1 << 8;
    /// The function has no hooks, so it is not on the shadow stack.
    pub const PREBUILT: u16 = 1 << 9;
    /// A frame that would hide its callees is inside an operation, and tells nothing of that one's lock.
    pub const INCIDENTAL: u16 = 1 << 10;

    /// What becomes of the flags of the frames inside an operation. Whatever it waits for or initialises
    /// is part of it.
    pub fn inside_operation(flags: u16) -> u16 {
        let incidental = if flags & HIDES_CALLEES != 0 {
            INCIDENTAL
        } else {
            0
        };
        flags & !(WAITS | HIDES_CALLEES) | incidental
    }
}

/// What is known of the frames at one return address, inlined ones included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, CheckedBitPattern, NoUninit)]
#[repr(C)]
pub struct Code {
    /// A hash of the place where the user's code calls the library.
    pub call: u32,
    pub flags: u16,
    /// That of the outermost frame that has one.
    pub convention: Convention,
    /// A hash of the place where that frame is called if it is inlined, and 0 if it is not.
    pub operation: u8,
}

impl Code {
    pub const USER: Self = Self {
        call: 0,
        flags: code_flag::USER,
        convention: Convention::None,
        operation: 0,
    };

    pub fn to_bits(self) -> u64 {
        bytemuck::cast(self)
    }

    /// Bits that mean nothing are taken for the user's code.
    pub fn from_bits(bits: u64) -> Self {
        bytemuck::checked::try_cast(bits).unwrap_or(Self::USER)
    }

    pub fn has(self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// Where an event is, as far as libraries go. The default is the user's own code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub struct Context {
    /// Tells the user's call into a library from other calls, or 0 outside libraries.
    pub call: u64,
    /// Tells the operation that has `convention` from others.
    pub operation: u64,
    pub convention: Convention,
    pub flags: u16,
    /// How many return addresses come before that in the user's code.
    pub depth: u16,
    /// Whether the user's code calls the library's function, and does not have it inlined.
    pub is_out_of_line: bool,
}

/// Adds `value` to a hash.
#[inline(always)]
pub fn mix(hash: u64, value: u64) -> u64 {
    (hash.rotate_left(32) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Context {
    /// `stack` has each return address and its code, innermost first.
    pub fn of(stack: impl Iterator<Item = (u64, Code)>) -> Self {
        use code_flag::*;
        let (mut context, mut is_inside, mut is_placed) = (Self::default(), true, false);
        for (address, code) in stack {
            if !is_inside {
                context.flags |= code.flags & HIDES_CALLEES;
                continue;
            }
            // The address that calls an operation tells it from others, but none inside it does.
            if context.convention != Convention::None && !is_placed {
                (context.operation, is_placed) = (mix(context.operation, address), true);
            }
            if code.convention != Convention::None {
                context.flags = inside_operation(context.flags);
                (context.convention, context.operation) = (code.convention, code.operation.into());
                is_placed = code.operation != 0;
            }
            context.flags |= code.flags;
            is_inside = !code.has(USER);
            context.depth += u16::from(is_inside);
            context.call = if code.has(USER) && code.has(LIBRARY) {
                code.call.into()
            } else {
                address
            };
            context.is_out_of_line = !code.has(LIBRARY);
        }
        context.settled()
    }

    fn settled(mut self) -> Self {
        use code_flag::*;
        // An await is part of its task's transaction, and what it takes to suspend is no conflict.
        let suspends = self.has(POLLS) && (self.has(WAITS) || self.convention.acquires());
        if suspends || self.has(HIDES_CALLEES) {
            self.convention = Convention::Hidden;
            self.flags &= !WAITS;
        } else if !self.has(OPAQUE) {
            return Self::default();
        }
        self.call |= 1 << 63;
        self.is_out_of_line &= !self.has(POLLS | HIDES_CALLEES);
        self
    }

    /// Tells this run of an out-of-line call from the last, by when it was made.
    pub fn entered_at(self, time: u64) -> Self {
        let (call, operation) = (mix(self.call, time) | 1 << 63, mix(self.operation, time));
        Self {
            call,
            operation,
            ..self
        }
    }

    pub fn has(self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

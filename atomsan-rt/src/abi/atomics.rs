//! Atomic operations, which the runtime has to carry out as well as check. All are sequentially
//! consistent, which any order allows, so the caller takes the register of the order asked for.

use core::ops::{BitAnd, BitOr, BitXor, Not};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::SeqCst, fence};

use atomsan_engine::Kind;

use super::atomic_pair::AtomicPair;
use crate::access::Event;
use crate::access::atomics::{self, AtomicOp, Effect};
use crate::arch::{self, Caller};
use crate::delay::{self, Point};
use crate::intercept::calls::prepare_to_pause;
use crate::intercept::signals::handles_faults;
use crate::thread::Thread;

/// Runs `operation`, which also says what came of it. A load may be run more than once.
#[inline(always)]
fn perform<T: Copy>(
    address: u64,
    op: AtomicOp,
    caller: Caller<'_>,
    operation: impl Fn() -> (T, Effect),
) -> T {
    match Thread::current() {
        Some(thread) => check(thread, address, op, caller, operation),
        None => operation().0,
    }
}

#[inline(never)]
fn check<T: Copy>(
    thread: &'static Thread,
    address: u64,
    op: AtomicOp,
    caller: Caller<'_>,
    operation: impl Fn() -> (T, Effect),
) -> T {
    let kind = if op == AtomicOp::Load {
        Kind::Read
    } else {
        Kind::Write
    };
    let event = Event::new(kind, address, size_of::<T>() as u64, Some(caller));
    // SAFETY: the program is about to access this byte itself. A fault is best taken here,
    // where the runtime holds no lock.
    unsafe { arch::probe(address, op != AtomicOp::Load && handles_faults()) };
    thread.shared.count_event();
    prepare_to_pause(thread, caller);
    delay::before(thread, Point::Atomic, &event);
    let checked = thread.enter(|guard| atomics::perform(guard, &event, op, &operation));
    checked.flatten().unwrap_or_else(|| operation().0)
}

/// An integer that has atomic instructions. `&Self::Atomic` is how the program's pointer arrives.
trait Integer:
    Copy
    + Default
    + Eq
    + Not<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
{
    type Atomic;

    fn load(place: &Self::Atomic) -> Self;
    /// Returns the value that was there.
    fn compare_and_swap(place: &Self::Atomic, old: Self, new: Self) -> Self;
    fn plus(self, other: Self) -> Self;
    fn minus(self, other: Self) -> Self;
}

macro_rules! integer {
    ($type:ty, $atomic:ty, $load:expr, $swap:expr) => {
        impl Integer for $type {
            type Atomic = $atomic;

            fn load(place: &$atomic) -> Self {
                $load(place)
            }

            fn compare_and_swap(place: &$atomic, old: Self, new: Self) -> Self {
                $swap(place, old, new)
            }

            fn plus(self, other: Self) -> Self {
                self.wrapping_add(other)
            }

            fn minus(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }
        }
    };
    ($($type:ty: $atomic:ty),+) => {$(
        integer!($type, $atomic, |place: &$atomic| place.load(SeqCst), |place: &$atomic, old, new| {
            place.compare_exchange(old, new, SeqCst, SeqCst).unwrap_or_else(|found| found)
        });
    )+};
}
integer!(u8: AtomicU8, u16: AtomicU16, u32: AtomicU32, u64: AtomicU64);
integer!(
    u128,
    AtomicPair,
    |place: &AtomicPair| whole(if arch::has_avx() {
        place.load()
    } else {
        place.compare_and_swap([0; 2], [0; 2])
    }),
    |place: &AtomicPair, old, new| { whole(place.compare_and_swap(halves(old), halves(new))) }
);

fn whole([low, high]: [u64; 2]) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

fn halves(value: u128) -> [u64; 2] {
    [value as u64, (value >> 64) as u64]
}

fn address<T: Integer>(place: &T::Atomic) -> u64 {
    core::ptr::from_ref(place) as u64
}

#[inline(always)]
fn modify<T: Integer>(place: &T::Atomic, change: impl Fn(T) -> T) -> T {
    let mut old = T::load(place);
    loop {
        match T::compare_and_swap(place, old, change(old)) {
            found if found == old => return old,
            found => old = found,
        }
    }
}

fn effect<T: Integer>(old: T, new: T) -> Effect {
    if old == new {
        Effect::Unchanged
    } else if new == T::default() {
        Effect::Zero
    } else {
        Effect::Done
    }
}

extern "C" fn load<T: Integer>(place: &T::Atomic, caller: Caller<'_>) -> T {
    perform(address::<T>(place), AtomicOp::Load, caller, || {
        let value = T::load(place);
        (
            value,
            if value == T::default() {
                Effect::Zero
            } else {
                Effect::Done
            },
        )
    })
}

extern "C" fn store<T: Integer>(place: &T::Atomic, value: T, caller: Caller<'_>) {
    perform(address::<T>(place), AtomicOp::Store, caller, || {
        (modify(place, |_| value), Effect::Done)
    });
}

/// Setting a flag that is set already is how a test-and-set lock fails to be taken.
extern "C" fn exchange<T: Integer>(place: &T::Atomic, value: T, caller: Caller<'_>) -> T {
    perform(address::<T>(place), AtomicOp::Update, caller, || {
        let old = modify(place, |_| value);
        let has_failed = old == value && value != T::default();
        (
            old,
            if has_failed {
                Effect::Failed
            } else {
                effect(old, value)
            },
        )
    })
}

extern "C" fn compare_exchange_value<T: Integer>(
    place: &T::Atomic,
    old: T,
    new: T,
    caller: Caller<'_>,
) -> T {
    perform(
        address::<T>(place),
        AtomicOp::CompareAndSwap,
        caller,
        || {
            let found = T::compare_and_swap(place, old, new);
            (
                found,
                if found == old {
                    effect(old, new)
                } else {
                    Effect::Failed
                },
            )
        },
    )
}

extern "C" fn compare_exchange<T: Integer>(
    place: &T::Atomic,
    expected: &mut T,
    new: T,
    caller: Caller<'_>,
) -> i32 {
    let found = compare_exchange_value(place, *expected, new, caller);
    let succeeded = found == *expected;
    if !succeeded {
        *expected = found;
    }
    i32::from(succeeded)
}

macro_rules! fetch_operations {
    ($($name:ident: $op:ident, $change:expr;)+) => {$(
        extern "C" fn $name<T: Integer>(place: &T::Atomic, operand: T, caller: Caller<'_>) -> T {
            let change: fn(T, T) -> T = $change;
            perform(address::<T>(place), AtomicOp::$op, caller, || {
                let old = modify(place, |old| change(old, operand));
                (old, effect(old, change(old, operand)))
            })
        }
    )+};
}
fetch_operations! {
    fetch_add: Add, T::plus;
    fetch_sub: Add, T::minus;
    fetch_and: Update, T::bitand;
    fetch_or: Update, T::bitor;
    fetch_xor: Update, T::bitxor;
    fetch_nand: Update, |old, operand| !(old & operand);
}

/// The counts are of registers: after one value, after a pointer and a value, after two values.
macro_rules! atomics {
    ($($bits:literal $type:ty: $one:tt $pointer:tt $two:tt;)+) => {$(
        export!(concat!("__tsan_atomic", $bits, "_load") => load::<$type>, caller after 1);
        atomics!(@valued $bits $type, $one: store exchange fetch_add fetch_sub fetch_and fetch_or fetch_xor fetch_nand);
        export!(
            concat!("__tsan_atomic", $bits, "_compare_exchange_strong"),
            concat!("__tsan_atomic", $bits, "_compare_exchange_weak")
            => compare_exchange::<$type>, caller after $pointer
        );
        export!(concat!("__tsan_atomic", $bits, "_compare_exchange_val") => compare_exchange_value::<$type>, caller after $two);
    )+};
    (@valued $bits:literal $type:ty, $count:tt: $($name:ident)+) => {$(
        export!(concat!("__tsan_atomic", $bits, "_", stringify!($name)) => $name::<$type>, caller after $count);
    )+};
}
atomics! {
    8 u8: 2 3 3;
    16 u16: 2 3 3;
    32 u32: 2 3 3;
    64 u64: 2 3 3;
    128 u128: 3 4 5;
}

extern "C" fn thread_fence() {
    fence(SeqCst);
}
export!("__tsan_atomic_thread_fence" => thread_fence);

/// The call itself keeps the compiler from moving accesses across it.
extern "C" fn signal_fence() {}
export!("__tsan_atomic_signal_fence" => signal_fence);

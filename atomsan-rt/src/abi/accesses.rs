//! Plain loads and stores.

use crate::arch::Caller;
use crate::plain;

/// Exports the hooks for accesses of one size.
macro_rules! export_access {
    ($($name:expr),+ => $size:tt, $write:tt, $update:tt) => {
        #[cfg(not(test))]
        atomsan_shadow::hook!(
            platform crate::sys::Linux, local core::mem::offset_of!(crate::thread::Thread, shadow), size $size, write $write,
            start [
                export!(@start $($name),+),
                load_thread_word!("rdx"),
                "test rdx, rdx",
                "jle 21f",
                "inc qword ptr [rdx + {events}]"
            ]
            leave ["cmp qword ptr [rdx + {deferred}], 0", "jne 20f", "ret"]
            miss [
                "mov rsi, rsp",
                "mov ecx, {size}",
                "jmp {missed}",
                "20: mov rdi, rdx",
                "jmp {deliver}",
                // The thread has no state, or not yet.
                "21: cmp dword ptr [rip + {checking}], 0",
                "jne 22f",
                "ret",
                "22: mov rsi, rsp",
                "mov edx, {size}",
                "jmp {any}",
                export!(@end $($name),+)
            ]
            events = const core::mem::offset_of!(crate::thread::Thread, shared.events),
            deferred = const core::mem::offset_of!(crate::thread::Thread, deferred),
            deliver = sym crate::thread::Thread::deliver_signals,
            missed = sym plain::missed::<$write, $update>,
            any = sym plain::any::<$write, $update>,
            checking = sym crate::enabled::CHECKING,
        );
    };
}

extern "C" fn sized_at<const SIZE: u64, const WRITE: bool>(address: u64, pc: u64) {
    ranged_at::<WRITE>(address, SIZE, pc);
}

extern "C" fn ranged<const WRITE: bool>(address: u64, len: u64, caller: Caller<'_>) {
    plain::access::<WRITE>(address, len, caller);
}

extern "C" fn ranged_at<const WRITE: bool>(address: u64, len: u64, pc: u64) {
    plain::access::<WRITE>(address, len, Caller::at(&pc));
}

macro_rules! accesses {
    ($kind:literal, $write:tt) => {
        accesses!(@each $kind, $write: 1 2 4 8 16);
        export!(concat!("__tsan_", $kind, "_range") => ranged::<$write>, caller after 2, if checking);
        export!(concat!("__tsan_", $kind, "_range_pc") => ranged_at::<$write>);
        export!(concat!("__tsan_external_", $kind) => sized_at::<1, $write>);
    };
    (@each $kind:literal, $write:tt: $($size:tt)+) => {$(
        export_access!(
            concat!("__tsan_", $kind, $size),
            concat!("__tsan_unaligned_", $kind, $size),
            concat!("__tsan_volatile_", $kind, $size),
            concat!("__tsan_unaligned_volatile_", $kind, $size)
            => $size, $write, false
        );
        export!(concat!("__tsan_", $kind, $size, "_pc") => sized_at::<$size, $write>);
    )+};
}
accesses!("read", false);
accesses!("write", true);

macro_rules! updates {
    ($($size:tt)+) => {$(
        export_access!(
            concat!("__tsan_read_write", $size), concat!("__tsan_unaligned_read_write", $size)
            => $size, true, true
        );
    )+};
}
updates!(1 2 4 8 16);

export_access!("__tsan_vptr_read" => 8, false, false);

/// A destructor that sets the table pointer to what it was changes nothing.
unsafe extern "C" fn vptr_update(slot: *const u64, table: u64, caller: Caller<'_>) {
    // SAFETY: the program is about to store to `slot`.
    if unsafe { slot.read_volatile() } != table {
        plain::access::<true>(slot as u64, 8, caller);
    }
}
export!("__tsan_vptr_update" => vptr_update, caller after 2, if checking);

unsafe extern "C" fn unaligned_load<T>(address: *const T, caller: Caller<'_>) -> T {
    plain::access::<false>(address as u64, size_of::<T>() as u64, caller);
    // SAFETY: the program asked for this load.
    unsafe { address.read_unaligned() }
}

unsafe extern "C" fn unaligned_store<T>(address: *mut T, value: T, caller: Caller<'_>) {
    plain::access::<true>(address as u64, size_of::<T>() as u64, caller);
    // SAFETY: the program asked for this store.
    unsafe { address.write_unaligned(value) }
}

macro_rules! unaligned {
    ($($bits:literal $type:ty)+) => {$(
        export!(concat!("__sanitizer_unaligned_load", $bits) => unaligned_load::<$type>, caller after 1);
        export!(concat!("__sanitizer_unaligned_store", $bits) => unaligned_store::<$type>, caller after 2);
    )+};
}
unaligned!(16 u16 32 u32 64 u64);

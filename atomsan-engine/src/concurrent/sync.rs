//! The synchronisation that the graph is built on. This crate's unit tests swap in loom's.

use core::ops::DerefMut;
#[cfg(not(test))]
pub(super) use core::sync::atomic::AtomicU64;

pub(super) use alloc::sync::Arc;
pub(super) use core::sync::atomic::Ordering;
#[cfg(test)]
pub(super) use loom::sync::atomic::AtomicU64;

/// Where the graph gets its locks, since blocking takes an operating system.
pub trait Platform: Sized + 'static {
    type Lock<T: Send + 'static>: Lock<T> + Send + Sync;
}

/// A mutex.
pub trait Lock<T> {
    type Guard<'a>: DerefMut<Target = T>
    where
        Self: 'a;

    fn new(value: T) -> Self;
    fn lock(&self) -> Self::Guard<'_>;
}

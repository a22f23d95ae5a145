//! Functions that have a role whatever the config says.

use atomsan_common::channel::role;

use crate::symbols::plain_spellings;

const UNLOCK: u32 = role::LOCK | role::UNLOCK;

/// Rust's locks are atomics in generic code, whose insides the runtime sees.
///
/// By type and method. The modules between the crate and the type change from release to release.
const ROLES: &[(&str, &[&str], u32)] = &[
    ("Mutex", &["lock", "try_lock"], role::LOCK),
    ("Mutex", &["unlock"], UNLOCK),
    ("MutexGuard", &["drop"], UNLOCK),
    ("RawMutex", &["lock", "try_lock"], role::LOCK),
    ("RawMutex", &["unlock"], UNLOCK),
    ("Condvar", &["wait", "wait_timeout"], role::LOCK),
    ("RwLock", &["write", "try_write"], role::LOCK),
    ("RwLockWriteGuard", &["drop"], UNLOCK),
    (
        "RawRwLock",
        &["lock_exclusive", "try_lock_exclusive"],
        role::LOCK,
    ),
    ("RawRwLock", &["unlock_exclusive"], UNLOCK),
    // Readers all write the count of readers, and owners the count of owners, without conflict.
    ("RwLock", &["read", "try_read"], role::IGNORED),
    ("RwLockReadGuard", &["drop"], role::IGNORED),
    (
        "RawRwLock",
        &["lock_shared", "try_lock_shared", "unlock_shared"],
        role::IGNORED,
    ),
    ("Arc", &["clone", "drop"], role::IGNORED),
];
const MODULES: [&str; 4] = [
    "std::sync::",
    "std::sys::",
    "alloc::sync::",
    "parking_lot::",
];

/// Bits from [`role`].
pub(super) fn role_of(name: &str) -> u32 {
    if !MODULES
        .iter()
        .any(|module| name.trim_start_matches('<').starts_with(module))
    {
        return 0;
    }
    let path = plain_spellings(name).swap_remove(0);
    let mut parts = path.rsplit("::");
    let (method, owner) = (
        parts.next().unwrap_or_default(),
        parts.next().unwrap_or_default(),
    );
    // A waiter writes the lock too, to ask to be woken, and must not conflict with its holder.
    if method.ends_with("_slow") || method.ends_with("_contended") || method.starts_with("wake") {
        return role::IGNORED;
    }
    let known = ROLES
        .iter()
        .find(|(type_, methods, _)| *type_ == owner && methods.contains(&method));
    known.map_or(0, |&(.., role)| role)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn knows_locks_and_their_slow_paths() {
        for (name, roles) in [
            ("std::sync::poison::mutex::Mutex<i64>::lock", role::LOCK),
            (
                "<std::sync::poison::mutex::MutexGuard<T> as core::ops::drop::Drop>::drop",
                UNLOCK,
            ),
            (
                "std::sys::sync::mutex::futex::Mutex::lock_contended",
                role::IGNORED,
            ),
            ("parking_lot::raw_mutex::RawMutex::lock_slow", role::IGNORED),
            ("bank::Mutex::lock", 0),
            ("bank::pay_slow", 0),
        ] {
            assert_eq!(role_of(name), roles, "{name}");
        }
    }
}

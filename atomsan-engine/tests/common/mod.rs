//! The locks that tests of the concurrent graph run on.

use std::sync::MutexGuard;

use atomsan_engine::concurrent::{Lock, Platform};

pub struct Std;

impl Platform for Std {
    type Lock<T: Send + 'static> = Mutex<T>;
}

pub struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Lock<T> for Mutex<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    fn lock(&self) -> Self::Guard<'_> {
        self.0.lock().unwrap()
    }
}

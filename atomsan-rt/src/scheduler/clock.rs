//! The scheduler's time, in microseconds. It stands still while some thread waits for the host, or
//! else a pause would run out before that thread could use it.

use crate::sys;
use crate::sys::lock::Mutex;

#[derive(Default)]
struct Stops {
    /// How many threads are waiting, and since when one has been.
    waiting: u32,
    since: u64,
    /// How long the earlier stops lasted.
    total: u64,
}

#[derive(Default)]
pub struct Clock(Mutex<Stops>);

impl Clock {
    pub fn now(&self) -> u64 {
        let stops = self.0.lock();
        let now = if stops.waiting > 0 {
            stops.since
        } else {
            sys::now_micros()
        };
        now - stops.total
    }

    pub fn is_stopped(&self) -> bool {
        self.0.lock().waiting > 0
    }

    pub fn stopped<T>(&self, wait: impl FnOnce() -> T) -> T {
        let mut stops = self.0.lock();
        if stops.waiting == 0 {
            stops.since = sys::now_micros();
        }
        stops.waiting += 1;
        drop(stops);
        let result = wait();
        let mut stops = self.0.lock();
        stops.waiting -= 1;
        if stops.waiting == 0 {
            stops.total += sys::now_micros() - stops.since;
        }
        result
    }
}

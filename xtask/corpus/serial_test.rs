//! Three threads run functions that are marked as serial, and so must not overlap.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serial_test::serial;

fn use_alone(busy: &AtomicBool) {
    assert!(!busy.swap(true, SeqCst));
    busy.store(false, SeqCst);
}

#[serial(database)]
fn use_database() {
    static BUSY: AtomicBool = AtomicBool::new(false);
    use_alone(&BUSY);
}

#[serial(network)]
fn use_network() {
    static BUSY: AtomicBool = AtomicBool::new(false);
    use_alone(&BUSY);
}

fn main() {
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..20 {
                    use_database();
                    use_network();
                }
            });
        }
    });
}

//! Three threads ask a cache for the same keys, each of which must be loaded once.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const KEYS: u32 = 40;

fn main() {
    let cache = moka::sync::Cache::<u32, u32>::new(1000);
    let loads = AtomicU32::new(0);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for key in 0..KEYS {
                    cache.get_with(key, || loads.fetch_add(1, SeqCst));
                }
            });
        }
    });
    assert_eq!(loads.into_inner(), KEYS);
}

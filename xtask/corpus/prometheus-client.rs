//! Three threads count under the same labels, and no count may be lost.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

const LABELS: u32 = 40;

fn main() {
    let family = Family::<u32, Counter>::default();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for label in 0..LABELS {
                    family.get_or_create(&label).inc();
                }
            });
        }
    });
    assert!((0..LABELS).all(|label| family.get_or_create(&label).get() == 3));
}

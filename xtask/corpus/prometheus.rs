//! Two threads observe the value 1 while a third collects, so each sum must equal its count.

use prometheus::core::Metric;
use prometheus::{Histogram, HistogramOpts};

fn main() {
    let histogram = Histogram::with_opts(HistogramOpts::new("latency", "seconds")).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..40).for_each(|_| histogram.observe(1.0)));
        }
        scope.spawn(|| {
            for _ in 0..40 {
                let metric = histogram.metric();
                let seen = metric.get_histogram();
                assert_eq!(seen.get_sample_sum(), seen.get_sample_count() as f64);
            }
        });
    });
}

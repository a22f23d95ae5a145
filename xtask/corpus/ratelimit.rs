//! Three threads take tokens from a bucket that holds one.

use std::time::Duration;

use ratelimit::Ratelimiter;

fn main() {
    let limiter = Ratelimiter::builder(1, Duration::from_micros(500))
        .build()
        .unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..40 {
                    if let Err(wait) = limiter.try_wait() {
                        std::thread::sleep(wait);
                    }
                }
            });
        }
    });
}

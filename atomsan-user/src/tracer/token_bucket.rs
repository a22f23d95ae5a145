//! A rate limit on the hits of an optional probe, which bounds what it costs the tracee.

use std::time::Instant;

/// At a microsecond a hit, these are a tenth of a second at once, and 1% of a core from then on.
const BURST: f64 = 100_000.0;
const PER_SECOND: f64 = 10_000.0;

pub struct TokenBucket {
    tokens: f64,
    as_of: Instant,
}

impl TokenBucket {
    pub fn new(now: Instant) -> Self {
        Self {
            tokens: BURST,
            as_of: now,
        }
    }

    /// Returns whether the `hits` since the last call were within the limit.
    pub fn spend(&mut self, hits: u64, now: Instant) -> bool {
        let elapsed = now - std::mem::replace(&mut self.as_of, now);
        self.tokens = BURST.min(self.tokens + elapsed.as_secs_f64() * PER_SECOND - hits as f64);
        self.tokens >= 0.0
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_modest_rate_lasts_and_quiet_time_is_not_saved_up() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut bucket = TokenBucket::new(start);
        assert!((1..1000).all(|second| bucket.spend(9_000, at(second))));
        assert!(bucket.spend(0, at(5000)));
        assert!(bucket.spend(90_000, at(5000)));
        assert!(!bucket.spend(90_000, at(5001)));
    }
}

//! Saying that a long run is still going.
//!
//! These are whole lines, since the program would write over a status line.

use std::time::Duration;

use crate::report::{Reporter, counted};

const FIRST: Duration = Duration::from_secs(2);
const LONGEST_INTERVAL: Duration = Duration::from_secs(15);

pub struct Progress {
    reporter: Reporter,
    name: String,
    next: Duration,
}

impl Progress {
    pub fn new(reporter: Reporter, name: String) -> Self {
        Self {
            reporter,
            name,
            next: FIRST,
        }
    }

    /// Call this often. `found` is the reporter of the run itself.
    pub fn tick(&mut self, elapsed: Duration, found: &Reporter) {
        if elapsed >= self.next {
            self.next = elapsed + elapsed.min(LONGEST_INTERVAL);
            let report = found.report();
            self.reporter.note(format!(
                "{}: {} s so far, {}, {}",
                self.name,
                elapsed.as_secs(),
                counted(report.events, "event"),
                counted(report.violations.len() as u64, "violation"),
            ));
        }
    }
}

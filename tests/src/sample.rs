//! Traces with known violations, for the tests of reports.

use std::path::PathBuf;

use crate::{Atomsan, repository};

/// `shop.std` and its source: a two-thread cycle, a three-thread one seen twice, and one
/// without blame.
pub struct Sample;

impl Sample {
    pub fn file(name: &str) -> PathBuf {
        repository("tests/fixtures/reports").join(name)
    }

    pub fn check() -> Atomsan {
        Atomsan::new("check")
            .arg("shop.std")
            .current_dir(Self::file(""))
    }

    /// A trace in which `transaction` reads `object` at `location` and writes it at the next,
    /// after another thread has.
    pub fn interrupted(transaction: &str, object: &str, location: u32) -> String {
        let next = location + 1;
        format!(
            "T1|begin({transaction})|1\nT1|r({object})|{location}\nT2|w({object})|9\n\
             T1|w({object})|{next}\nT1|end({transaction})|1\n"
        )
    }
}

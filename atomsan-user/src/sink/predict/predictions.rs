//! The nearest miss of each gap.

use atomsan_engine::{Label, Location};
use hashbrown::HashMap;

use super::fit::{Fit, Retracted};
use crate::names::Names;
use crate::report::Finding;

const MAX_PREDICTIONS: usize = 4096;

struct Prediction {
    finding: Finding,
    events: u64,
    retracted: [Retracted; 2],
}

impl Prediction {
    fn stands(&self) -> bool {
        !self.retracted.iter().any(Retracted::is_set)
    }
}

#[derive(Default)]
pub struct Predictions {
    by_gap: HashMap<(Option<Label>, [Location; 2], bool), Prediction>,
    pub is_full: bool,
}

impl Predictions {
    /// Names are looked up now, since a lock may be gone by the end. That is slow, so a prediction
    /// is replaced only by a miss that is at most half as far.
    pub fn add(&mut self, fit: Fit, names: &mut dyn Names) {
        let (ends, miss) = ([&fit.gap.release, &fit.gap.acquire], fit.miss());
        // It did not miss, so it is the checker's to report.
        if miss.events == 0 {
            return;
        }
        let label = ends[1].site.transaction.map(|it| it.label);
        let key = (
            label,
            ends.map(|it| it.site.location),
            ends[0].serial == ends[1].serial,
        );
        let has_room = self.by_gap.len() < MAX_PREDICTIONS;
        let count = match self.by_gap.get_mut(&key) {
            Some(known) if known.stands() && known.events < 2 * miss.events => {
                return known.finding.count += 1;
            }
            Some(known) => known.finding.count + 1,
            None if has_room => 1,
            None => return self.is_full = true,
        };
        let finding = Finding {
            count,
            missed_by: Some(miss),
            ..Finding::new(&fit.violation(), names)
        };
        let retracted = fit.retracted.map(Retracted::clone);
        self.by_gap.insert(
            key,
            Prediction {
                finding,
                events: miss.events,
                retracted,
            },
        );
    }

    /// In an order that does not depend on hashing.
    pub fn into_findings(self) -> Vec<Finding> {
        let mut standing: Vec<_> = self.by_gap.into_iter().filter(|it| it.1.stands()).collect();
        standing.sort_by_key(|it| it.0);
        standing.into_iter().map(|it| it.1.finding).collect()
    }
}

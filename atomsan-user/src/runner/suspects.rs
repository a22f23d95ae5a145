//! The order in which sites are tried alone.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use atomsan_common::channel::provoking::SiteId;

use crate::runtime::Pause;

/// A site where a function has come back from one call, or is about to make another.
///
/// A large transaction has too many sites to try, and the system's scheduler may have caused a
/// failure at one that was never paused at. The gaps of its outer functions are few, and a check and
/// the act that relies on it are mostly on either side of one.
pub struct Gap {
    pub site: SiteId,
    pub function: String,
}

/// The gaps that a control has passed, outermost first.
pub fn gaps(passed: &[Pause]) -> Vec<Gap> {
    let gap = |pause: &Pause| {
        let mut spanning = pause.scopes();
        spanning.retain(|it| it.bounds[0] != Some(pause.site));
        let (site, depth) = (pause.site, spanning.len());
        let function = spanning.into_iter().next()?.function;
        Some((depth, Gap { site, function }))
    };
    let mut gaps: Vec<_> = by_turns(passed.iter()).filter_map(gap).collect();
    gaps.sort_by_key(|(depth, _)| *depth);
    gaps.into_iter().map(|(_, gap)| gap).collect()
}

/// The sites of `pauses`, likeliest first. Of equals, the later is nearer to the failure.
pub fn likeliest(pauses: &[Pause]) -> Vec<SiteId> {
    let mut ranked: Vec<_> = pauses.iter().rev().collect();
    ranked.sort_by_key(|it| Reverse((it.closed_a_cycle(), it.is_retouch, it.has_intruder)));
    let mut seen = BTreeSet::new();
    let distinct = ranked.into_iter().filter(|it| seen.insert(it.site));
    by_turns(distinct).map(|it| it.site).collect()
}

/// Takes a pause of each thread in turn, or a thread that only sets things up could fill the list.
fn by_turns<'a>(pauses: impl Iterator<Item = &'a Pause>) -> impl Iterator<Item = &'a Pause> {
    let (mut counts, mut turns) = (BTreeMap::new(), Vec::new());
    for pause in pauses {
        let count = counts.entry(&pause.finding.closing().thread).or_insert(0);
        *count += 1;
        turns.push((*count, pause));
    }
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, pause)| pause)
}

//! The latest events of a stream, in which the data behind a cycle of locks is looked for.
//!
//! The engine reports the first event that closes a cycle, which is mostly an acquire. Whether data
//! went stale shows only in what the transaction does next.

use atomsan_engine::{Edge, Event, Kind, Location, Op, Site, ThreadId, Violation};
use hashbrown::HashMap;

use crate::evidence::{Behaviour, Conflict, Interruption, Judgement, Place};

const CAPACITY: u64 = 1 << 12;
/// How many events after a cycle has closed are looked at.
pub const LOOKAHEAD: u64 = CAPACITY / 4;
/// In each direction.
const MAX_CONFLICTS: usize = 64;

/// Events are known by their number, from 1.
pub struct Recent(Box<[Kept; CAPACITY as usize]>);

/// What is needed of an event. Copying a whole one that was just written field by field would stall.
#[derive(Clone, Copy, Default)]
struct Kept {
    thread: ThreadId,
    kind: Kind,
    /// The first object of an access.
    first: u64,
    location: Location,
}

/// The latest read and the latest write of a variable.
#[derive(Default)]
struct Accesses([Option<Site>; 2]);

impl Accesses {
    fn conflicting(&self, site: &Site) -> impl Iterator<Item = Site> {
        let reads_too = is_write(site);
        self.0
            .into_iter()
            .rev()
            .flatten()
            .filter(move |it| reads_too || is_write(it))
    }
}

fn is_write(site: &Site) -> bool {
    site.action.parts().0 == Kind::Write
}

impl Recent {
    pub fn new() -> Self {
        Self(Box::new([Kept::default(); _]))
    }

    #[inline(always)]
    pub fn keep(&mut self, number: u64, event: Event) {
        // The compiler would otherwise fold the kind into the match, as a branch for each.
        let kind = std::hint::black_box(Kind::of(&event.op));
        let first = match event.op {
            Op::Read(first)
            | Op::Write(first)
            | Op::ReadRange { first, .. }
            | Op::WriteRange { first, .. } => first.0,
            _ => 0,
        };
        self.0[(number % CAPACITY) as usize] = Kept {
            thread: event.thread,
            kind,
            first,
            location: event.location,
        };
    }

    /// The events of the closing transaction that are still kept, if `latest` is the last so far.
    pub fn span(violation: &Violation, latest: u64) -> std::ops::RangeInclusive<u64> {
        let begin = violation
            .closing()
            .transaction
            .map_or(latest, |it| it.begin);
        begin.max(latest.saturating_sub(CAPACITY) + 1)..=latest
    }

    /// Judges by the conflicts of the closing transaction. No machine code is at hand, so no idiom
    /// is recognised. Ranges conflict here only if they start at the same byte.
    pub fn judge(&self, violation: &Violation, latest: u64) -> Judgement {
        let closing = violation.closing();
        let mut variables = HashMap::<_, [Accesses; 2]>::new();
        let (mut conflicts, mut counts) = (Vec::new(), [0; 2]);
        for mut site in Self::span(violation, latest).filter_map(|number| self.access(number)) {
            let is_ours = site.thread == closing.thread;
            site.transaction = closing.transaction.filter(|_| is_ours);
            let sides = variables.entry(site.action.object()).or_default();
            // Earlier conflicts that entered the transaction belong to earlier violations.
            if !is_ours || site.event >= closing.event {
                let count = &mut counts[usize::from(is_ours)];
                for from in sides[usize::from(!is_ours)]
                    .conflicting(&site)
                    .take(MAX_CONFLICTS - *count)
                {
                    *count += 1;
                    let (ours, theirs) = <(Behaviour, Behaviour)>::default();
                    conflicts.push(Conflict {
                        edge: Edge { from, to: site },
                        is_incoming: is_ours,
                        ours,
                        theirs,
                    });
                }
            }
            if is_write(&site) && !is_ours {
                sides[1] = Accesses::default();
            }
            sides[usize::from(is_ours)].0[usize::from(is_write(&site))] = Some(site);
        }
        let places = vec![Place::default(); conflicts.len()];
        Interruption {
            is_over: true,
            conflicts: &conflicts,
            places: &places,
            cycle: &violation.cycle,
        }
        .judge(|_, _| true)
    }

    fn access(&self, number: u64) -> Option<Site> {
        let kept = self.0[(number % CAPACITY) as usize];
        kept.kind.is_access().then(|| Site {
            event: Some(number),
            thread: kept.thread,
            action: kept.kind.on(kept.first),
            transaction: None,
            location: kept.location,
        })
    }
}

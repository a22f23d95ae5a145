//! The algorithms that the engine is measured against.
//!
//! They get every advantage that a benchmark allows: densely numbered ids, sizes known in
//! advance, well-formed traces, and no cycle to report. So they index arrays and keep no paths.

mod aerodrome;
mod literal;
mod velodrome;

use atomsan_engine::{Engine, Event, Mode};

use crate::trace::Trace;

/// Gives the number of the event at which it first sees a violation.
pub type Check = fn(&Trace) -> Option<u64>;

pub const ALGORITHMS: [(&str, Check); 4] = [
    ("atomsan", atomsan),
    ("literal", literal::check),
    ("Velodrome", velodrome::check),
    ("AeroDrome", aerodrome::check),
];

fn atomsan(trace: &Trace) -> Option<u64> {
    let mut engine = Engine::new(Mode::Serializability);
    first(trace, |event| engine.process(event).is_some())
}

fn first(trace: &Trace, mut violates: impl FnMut(Event) -> bool) -> Option<u64> {
    trace
        .events
        .iter()
        .position(|&event| violates(event))
        .map(|index| index as u64 + 1)
}

#[cfg(test)]
mod tests {
    use atomsan_engine::oracle::{Shape, judge, random_trace};
    use atomsan_engine::{Label, Location, ObjectId, Op, ThreadId};

    use super::*;

    fn assert_all_agree_with_the_oracle(trace: &Trace) -> bool {
        let expected = judge(&trace.events).first_violation;
        for (name, check) in ALGORITHMS {
            let found = check(trace);
            // AeroDrome may see a cycle only when one of its transactions ends.
            let is_late = name == "AeroDrome" && expected.is_some() && found > expected;
            assert!(
                found == expected || is_late,
                "{name}: {found:?} for {expected:?} in {trace:?}"
            );
        }
        expected.is_some()
    }

    #[test]
    fn all_agree_with_the_oracle_on_random_traces() {
        let traces =
            (0..5000).map(|seed| Trace::new(random_trace(seed, Shape::varied(seed, false))));
        let violating = traces.filter(assert_all_agree_with_the_oracle).count();
        assert!(
            (500..4500).contains(&violating),
            "{violating} of the traces had a violation"
        );
    }

    /// From the paper's appendix. The first transaction's end must tell `x` about the second.
    #[test]
    fn all_find_the_cycle_that_optimised_aerodrome_once_missed() {
        let [x, y, z] = [0, 1, 2].map(|id| Op::Write(ObjectId(id)));
        let (begin, end) = (Op::Begin(Label(0)), Op::End);
        let threads = [1, 1, 2, 2, 1, 1, 3, 3, 2, 2, 3, 3].map(ThreadId);
        let ops = [begin, x, begin, y, y, end, begin, z, z, end, x, end];
        let events = threads.into_iter().zip(ops);
        let events = events.map(|(thread, op)| Event {
            thread,
            op,
            location: Location(0),
        });
        assert!(assert_all_agree_with_the_oracle(&Trace::new(events)));
    }
}

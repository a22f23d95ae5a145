//! Puts the records of all CPUs into the order of their timestamps.
//!
//! Records are read in rounds. **The watermark** is the earliest of the newest timestamps of the
//! CPUs that delivered something in this round, and all that is no later is released. A CPU that
//! delivered nothing is idle and holds nothing back, so an empty round releases everything.
//!
//! That is safe because a probe commits its record to the one shared ring before its thread goes
//! on. Whatever happened before a record, on any CPU, was therefore read before it and has an
//! earlier timestamp. A record that arrives after a later one was released ran at the same time.

use std::collections::VecDeque;

/// The timestamp, then the order of arrival, which decides when a coarse clock cannot.
type Key = (u64, u64);

pub struct Merger<T> {
    cpus: Vec<Cpu<T>>,
    arrivals: u64,
}

struct Cpu<T> {
    queue: VecDeque<(Key, T)>,
    delivered: bool,
}

impl<T> Default for Merger<T> {
    fn default() -> Self {
        Self {
            cpus: Vec::new(),
            arrivals: 0,
        }
    }
}

impl<T> Merger<T> {
    pub fn push(&mut self, cpu: usize, time: u64, item: T) {
        if cpu >= self.cpus.len() {
            self.cpus.resize_with(cpu + 1, || Cpu {
                queue: VecDeque::new(),
                delivered: false,
            });
        }
        self.arrivals += 1;
        let Cpu { queue, delivered } = &mut self.cpus[cpu];
        *delivered = true;
        // A probe can be preempted between taking its place and reading the clock.
        let later = queue
            .iter()
            .rev()
            .take_while(|((other, _), _)| *other > time)
            .count();
        queue.insert(queue.len() - later, ((time, self.arrivals), item));
    }

    /// Ends a round.
    pub fn release(&mut self, mut deliver: impl FnMut(T)) {
        let active = self.cpus.iter().filter(|cpu| cpu.delivered);
        let watermark = active.filter_map(|cpu| Some(cpu.queue.back()?.0)).min();
        self.cpus.iter_mut().for_each(|cpu| cpu.delivered = false);
        let mut waiting: Vec<_> = self.cpus.iter_mut().map(|cpu| &mut cpu.queue).collect();
        waiting.retain(|queue| !queue.is_empty());
        while let Some(queue) =
            (waiting.iter_mut().filter(|queue| !queue.is_empty())).min_by_key(|queue| queue[0].0)
            && let Some((_, item)) =
                queue.pop_front_if(|(key, _)| watermark.is_none_or(|it| *key <= it))
        {
            deliver(item);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn round(merger: &mut Merger<u64>, records: &[(usize, u64)]) -> Vec<u64> {
        records
            .iter()
            .for_each(|&(cpu, time)| merger.push(cpu, time, time));
        let mut released = Vec::new();
        merger.release(|time| released.push(time));
        released
    }

    #[test]
    fn a_busy_cpu_holds_later_records_back_and_an_idle_one_does_not() {
        let mut merger = Merger::default();
        assert_eq!(round(&mut merger, &[(0, 10), (0, 40), (1, 20)]), [10, 20]);
        assert_eq!(round(&mut merger, &[(1, 30)]), [30]);
        assert_eq!(round(&mut merger, &[(0, 50)]), [40, 50]);
    }

    #[test]
    fn an_empty_round_releases_everything() {
        let mut merger = Merger::default();
        assert_eq!(round(&mut merger, &[(3, 9), (0, 5)]), [5]);
        assert_eq!(round(&mut merger, &[]), [9]);
    }

    #[test]
    fn a_preempted_probe_is_sorted_into_its_queue() {
        assert_eq!(round(&mut Merger::default(), &[(0, 7), (0, 3)]), [3, 7]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// One thread migrates at will, under a clock that may stand still.
        #[test]
        fn a_migrating_thread_stays_in_order(
            steps in prop::collection::vec((0..4_usize, 0..3_u64, any::<bool>()), 0..200),
        ) {
            let (mut merger, mut now, mut released) = (Merger::default(), 0, Vec::new());
            for (index, &(cpu, elapsed, ends_round)) in steps.iter().enumerate() {
                now += elapsed;
                merger.push(cpu, now, index);
                if ends_round {
                    merger.release(|index| released.push(index));
                }
            }
            (0..2).for_each(|_| merger.release(|index| released.push(index)));
            prop_assert_eq!(released, Vec::from_iter(0..steps.len()));
        }
    }
}

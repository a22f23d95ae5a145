//! Says what tracing costs an attached process, and keeps that to a budget by tracing in windows.

mod account;
mod hit_cost;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use procfs::process::Process;

use self::account::Account;
use self::hit_cost::HitCost;
use super::context::Context;
use super::kernel::Links;
use super::supervisor::Supervisor;
use crate::report::{Reporter, grouped};

/// How long the rate of hits is measured before the user hears of it.
const FIRST_MEASUREMENT: Duration = Duration::from_millis(250);
/// A cost above this is worth a word about `--budget`.
const NOTICEABLE: f64 = 0.1;

/// Totals since the first probe was placed.
#[derive(Clone, Copy, Default)]
struct Reading {
    elapsed: Duration,
    /// The process's time in seconds: its CPU time, or the elapsed time if that is more.
    time: f64,
    hits: u64,
    cost: f64,
}

pub struct Budget {
    share: f64,
    process: Process,
    hit_cost: HitCost,
    started: (Instant, f64),
    account: Account,
    latest: Reading,
    /// The reading at the start of the latest window.
    opened: Reading,
    /// What each second of the last window cost.
    rate: f64,
    unseen: Duration,
    has_told_cost: bool,
}

impl Budget {
    /// `share` is from 0 to 1, and 1 never pauses.
    pub fn new(share: f64, pid: i32, context: &mut Context) -> Result<Self> {
        let process = Process::new(pid)?;
        Ok(Self {
            share,
            hit_cost: HitCost::measure(context),
            started: (Instant::now(), cpu_seconds(&process).unwrap_or(0.0)),
            process,
            account: Account::new(share),
            latest: Reading::default(),
            opened: Reading::default(),
            rate: 0.0,
            unseen: Duration::ZERO,
            has_told_cost: false,
        })
    }

    /// Call this when the first probes are in.
    pub fn start(&mut self) {
        self.started = (Instant::now(), cpu_seconds(&self.process).unwrap_or(0.0));
    }

    /// Takes the probes off or puts them back, if it is time to.
    pub fn poll(&mut self, supervisor: &mut Supervisor) -> Result<()> {
        let reading = self.read(&supervisor.context)?;
        let before = std::mem::replace(&mut self.latest, reading);
        let interval = reading.elapsed - before.elapsed;
        self.account
            .earn(reading.time - before.time, reading.cost - before.cost);
        if !supervisor.is_paused() {
            let is_spent = self.share < 1.0 && self.account.is_spent();
            if is_spent || reading.elapsed >= FIRST_MEASUREMENT {
                self.tell_cost(&supervisor.context.reporter);
            }
            if is_spent {
                self.rate = (reading.cost - self.opened.cost)
                    / (reading.elapsed - self.opened.elapsed).as_secs_f64();
                supervisor.pause()?;
            }
            return Ok(());
        }
        self.unseen += interval;
        let context = &supervisor.context;
        if context.kernel.links() == Links::Single && !context.closer.is_idle() {
            // These come off one by one, and each still traps until then.
            self.account.earn(0.0, self.rate * interval.as_secs_f64());
        } else if self.account.is_full() {
            supervisor.resume();
            self.opened = self.read(&supervisor.context)?;
            self.unseen += self.opened.elapsed - reading.elapsed;
            let placing = supervisor.context.time_placing;
            self.account.earn(0.0, self.rate * placing.as_secs_f64());
        }
        Ok(())
    }

    fn read(&self, context: &Context) -> Result<Reading> {
        let elapsed = self.started.0.elapsed();
        let cpu = cpu_seconds(&self.process).map_or(0.0, |now| now - self.started.1);
        let emulated = context.hooks.emulated_hits.load(Relaxed) + context.kernel.lost()?;
        let stepped = context.hooks.stepped_hits.load(Relaxed);
        Ok(Reading {
            elapsed,
            time: cpu.max(elapsed.as_secs_f64()).max(self.latest.time),
            hits: emulated + stepped,
            cost: emulated as f64 * self.hit_cost.emulated + stepped as f64 * self.hit_cost.stepped,
        })
    }

    fn tell_cost(&mut self, reporter: &Reporter) {
        if std::mem::replace(&mut self.has_told_cost, true) {
            return;
        }
        let Reading {
            elapsed,
            time,
            hits,
            cost,
        } = self.latest;
        let (share, rate) = ((cost / time).min(1.0), hits as f64 / elapsed.as_secs_f64());
        let consequence = if share > self.share {
            format!(
                ", so it is traced in windows to keep to {}",
                percentage(self.share)
            )
        } else if share > NOTICEABLE && self.share >= 1.0 {
            "; `--budget 5%` would trace it in windows".into()
        } else {
            String::new()
        };
        reporter.note(format!(
            "at {} probe hits a second, tracing costs {} of the process's time{consequence}",
            grouped(rate as u64),
            percentage(share)
        ));
    }

    /// Says how much of the time was seen, unless all of it was.
    pub fn report(&self, reporter: &Reporter) {
        if !self.unseen.is_zero() {
            let unseen = self.unseen.as_secs_f64() / self.started.0.elapsed().as_secs_f64();
            reporter.incomplete(format!(
                "to keep to a budget of {}, only {} of the time was seen; `--budget 100%` sees all of it",
                percentage(self.share),
                percentage((1.0 - unseen).min(0.99))
            ));
        }
    }
}

fn cpu_seconds(process: &Process) -> Option<f64> {
    let stat = process.stat().ok()?;
    Some((stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64)
}

fn percentage(share: f64) -> String {
    match (share * 1000.0).round() / 10.0 {
        0.0 => "under 0.1%".into(),
        percent @ ..10.0 => format!("{percent}%"),
        percent => format!("{percent:.0}%"),
    }
}

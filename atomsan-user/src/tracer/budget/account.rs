//! The time that tracing may still spend: a token bucket that the process's own time fills.

/// The most that can be saved up is the budget of this many seconds. A longer window sees longer
/// transactions, and slows the process for longer at a stretch.
const PERIOD: f64 = 2.0;

pub struct Account {
    share: f64,
    /// In seconds. An overrun is paid back before the next window.
    balance: f64,
}

impl Account {
    pub fn new(share: f64) -> Self {
        Self {
            share,
            balance: share * PERIOD,
        }
    }

    /// The process ran for `time` seconds, of which tracing took `cost`.
    pub fn earn(&mut self, time: f64, cost: f64) {
        self.balance = (self.balance + time * self.share - cost).min(self.share * PERIOD);
    }

    pub fn is_spent(&self) -> bool {
        self.balance <= 0.0
    }

    pub fn is_full(&self) -> bool {
        self.balance >= self.share * PERIOD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of ten minutes that is spent, and the share that is seen, if tracing costs `rate`.
    fn simulate(budget: f64, rate: f64) -> (f64, f64) {
        let (mut account, mut tracing, mut seen) = (Account::new(budget), true, 0.0);
        for _ in 0..24_000 {
            let traced = if tracing { 0.025 } else { 0.0 };
            account.earn(0.025, traced * rate);
            seen += traced / 600.0;
            tracing = if tracing {
                !account.is_spent()
            } else {
                account.is_full()
            };
        }
        (seen * rate, seen)
    }

    #[test]
    fn a_costly_process_is_traced_for_just_what_the_budget_buys() {
        for (budget, rate) in [(0.05, 0.7), (0.01, 0.9), (0.2, 0.3)] {
            let (spent, _) = simulate(budget, rate);
            assert!((spent / budget - 1.0).abs() < 0.03, "{spent} of {budget}");
        }
    }

    #[test]
    fn a_cheap_process_is_seen_whole() {
        assert!(simulate(0.05, 0.049).1 > 0.9999);
    }
}

//! Check-then-act bugs and their fixed twins. Pipes force each interleaving, unseen by atomsan.
//!
//! ```
//! assert_eq!(*bank::Account::default().balance.lock().unwrap(), 0);
//! ```

use std::io::{pipe, Read, Write};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};

#[derive(Default)]
pub struct Account {
    pub balance: Mutex<i64>,
    pub tickets: AtomicI64,
    pub rate: RwLock<i64>,
}

pub trait Sell {
    fn sell<F: Fn()>(&self, pause: F);
}

impl Sell for Account {
    fn sell<F: Fn()>(&self, pause: F) {
        if self.tickets.load(SeqCst) >= 0 {
            pause();
            self.tickets.fetch_sub(1, SeqCst);
        }
    }
}

impl Account {
    pub fn withdraw(&self, pause: &dyn Fn()) {
        if *self.balance.lock().unwrap() >= 0 {
            pause();
            *self.balance.lock().unwrap() -= 1;
        }
    }

    pub fn fixed_withdraw(&self, pause: &dyn Fn()) {
        let mut balance = self.balance.lock().unwrap();
        if *balance >= 0 {
            pause();
            *balance -= 1;
        }
    }

    pub fn fixed_sell(&self, pause: &dyn Fn()) {
        pause();
        let _ = self
            .tickets
            .fetch_update(SeqCst, SeqCst, |n| (n >= 0).then(|| n - 1));
    }

    pub fn fixed_quote(self: &Arc<Self>, pause: &dyn Fn()) -> i64 {
        let account = Arc::clone(self);
        let rate = account.rate.read().unwrap();
        pause();
        *rate
    }
}

/// Runs `intruder` in another thread while `victim` pauses.
pub fn interleave(victim: fn(&Arc<Account>, &dyn Fn()), intruder: fn(&Arc<Account>)) {
    let account = Arc::default();
    let ((paused, pause), (resumed, resume)) = (pipe().unwrap(), pipe().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (&paused).read_exact(&mut [0]).unwrap();
            intruder(&account);
            (&resume).write_all(&[0]).unwrap();
        });
        victim(&account, &|| {
            (&pause).write_all(&[0]).unwrap();
            (&resumed).read_exact(&mut [0]).unwrap();
        });
    });
}

#[test]
fn buggy_mutex() {
    interleave(
        |a, pause| a.withdraw(pause),
        |a| *a.balance.lock().unwrap() -= 1,
    );
}

#[test]
fn buggy_atomic() {
    interleave(|a, pause| a.sell(pause), |a| a.tickets.store(-1, SeqCst));
}

#[test]
fn fixed_mutex() {
    interleave(
        |a, pause| a.fixed_withdraw(pause),
        |a| assert!(a.balance.try_lock().is_err()),
    );
}

#[test]
fn fixed_mutex_under_contention() {
    let account = Account::default();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..500 {
                    *account.balance.lock().unwrap() += 1;
                    account.fixed_withdraw(&std::thread::yield_now);
                }
            });
        }
    });
    assert_eq!(*account.balance.lock().unwrap(), 0);
}

#[test]
fn fixed_atomic() {
    interleave(
        |a, pause| a.fixed_sell(pause),
        |a| a.tickets.store(-1, SeqCst),
    );
}

#[test]
fn fixed_readers() {
    interleave(
        |a, pause| _ = a.fixed_quote(pause),
        |a| _ = a.fixed_quote(&|| ()),
    );
}

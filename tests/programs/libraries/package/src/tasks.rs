//! Tasks on both of tokio's runtimes.

use std::future::Future;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::sync::Barrier;
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

const TASKS: usize = 8;

struct Bank {
    funds: Mutex<i64>,
    guarded: tokio::sync::Mutex<i64>,
    /// Makes every task check before any acts.
    checked: Barrier,
}

impl Bank {
    fn add(&self, amount: i64) -> i64 {
        let mut funds = self.funds.lock().unwrap();
        *funds += amount;
        *funds
    }
}

async fn buggy_await(bank: &Bank) {
    let is_covered = *bank.funds.lock().unwrap() > 0;
    bank.checked.wait().await;
    if is_covered {
        bank.add(-1);
    }
}

async fn correct_await(bank: &Bank) {
    sleep(Duration::from_millis(1)).await;
    bank.add(-1);
    yield_now().await;
    sleep(Duration::from_millis(1)).await;
}

async fn buggy_async_mutex(bank: &Bank) {
    let seen = *bank.guarded.lock().await;
    bank.checked.wait().await;
    *bank.guarded.lock().await = seen + 1;
}

async fn correct_async_mutex(bank: &Bank) {
    let mut guard = bank.guarded.lock().await;
    let seen = *guard;
    sleep(Duration::from_millis(1)).await;
    *guard = seen + 1;
}

fn buggy_boxed(bank: &Bank) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
    Box::pin(async move {
        let seen = bank.add(0);
        bank.checked.wait().await;
        bank.add(seen % 2);
    })
}

/// It is dropped at its await. What its caller does next is no part of it.
async fn correct_dropped(bank: &Bank) {
    bank.add(1);
    std::future::pending::<()>().await;
    bank.add(1);
}

async fn client(bank: Arc<Bank>, is_buggy: bool) {
    if is_buggy {
        buggy_await(&bank).await;
        buggy_async_mutex(&bank).await;
        return buggy_boxed(&bank).await;
    }
    for _ in 0..5 {
        correct_await(&bank).await;
        correct_async_mutex(&bank).await;
        let _ = timeout(Duration::from_millis(1), correct_dropped(&bank)).await;
        bank.add(1);
    }
}

pub fn run(is_buggy: bool) {
    let is_threaded = std::env::args().any(|argument| argument == "threads");
    let mut builder = if is_threaded { Builder::new_multi_thread() } else { Builder::new_current_thread() };
    let bank = Arc::new(Bank { funds: 100.into(), guarded: 0.into(), checked: Barrier::new(TASKS) });
    builder.worker_threads(3).enable_time().build().unwrap().block_on(async {
        let clients: Vec<_> = (0..TASKS).map(|_| tokio::spawn(client(bank.clone(), is_buggy))).collect();
        for client in clients {
            client.await.unwrap();
        }
    });
}

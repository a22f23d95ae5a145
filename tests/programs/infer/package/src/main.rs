//! Two tasks take turns on one thread. `sell` has a bug, `close` looks again, and `order` only awaits
//! what the last argument names. With `join` first, a third task runs the two, and with `serve`
//! they run many times for each line of input.

use std::future::{poll_fn, Future};
use std::pin::pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

static STOCK: Mutex<u32> = Mutex::new(1000);
static CLOSED: Mutex<bool> = Mutex::new(false);

async fn pause() {
    let mut turns = [Poll::Pending, Poll::Ready(())].into_iter();
    poll_fn(|_| turns.next().unwrap()).await;
}

async fn sell() {
    let left = *STOCK.lock().unwrap();
    pause().await;
    set_stock(left - 1);
}

async fn close() {
    if *CLOSED.lock().unwrap() {
        return;
    }
    pause().await;
    let mut closed = CLOSED.lock().unwrap();
    if !*closed {
        *closed = true;
    }
}

fn set_stock(left: u32) {
    *STOCK.lock().unwrap() = left;
}

/// The two tasks share nothing but the lock.
async fn peek() {
    drop(STOCK.lock());
    pause().await;
    drop(STOCK.lock());
}

async fn order(what: &str) {
    match what {
        "sell" => sell().await,
        "close" => close().await,
        _ => peek().await,
    }
}

fn run_two(context: &mut Context) {
    let what = std::env::args().last().unwrap();
    let (mut first, mut second) = (pin!(order(&what)), pin!(order(&what)));
    assert!(first.as_mut().poll(context).is_pending());
    while second.as_mut().poll(context).is_pending() {}
    assert!(first.as_mut().poll(context).is_ready());
}

async fn join_two() {
    poll_fn(|context| Poll::Ready(run_two(context))).await
}

fn main() {
    let mut context = Context::from_waker(Waker::noop());
    match std::env::args().nth(1).as_deref() {
        Some("join") => assert!(pin!(join_two()).poll(&mut context).is_ready()),
        Some("serve") => loop {
            println!("ready");
            if std::io::stdin().lines().next().is_none() {
                break;
            }
            (0..100).for_each(|_| run_two(&mut context));
        },
        _ => run_two(&mut context),
    }
}

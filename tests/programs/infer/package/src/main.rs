//! Two tasks take turns on one thread. `sell` has the bug, and `order` only awaits it. With an
//! argument, both are started by a third.

use std::future::{poll_fn, Future};
use std::pin::pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

static STOCK: Mutex<u32> = Mutex::new(5);

async fn sell() {
    let left = *STOCK.lock().unwrap();
    let mut turns = [Poll::Pending, Poll::Ready(())].into_iter();
    poll_fn(|_| turns.next().unwrap()).await;
    *STOCK.lock().unwrap() = left - 1;
}

async fn order() {
    sell().await;
}

fn run_two(context: &mut Context) {
    let (mut first, mut second) = (pin!(order()), pin!(order()));
    assert!(first.as_mut().poll(context).is_pending());
    while second.as_mut().poll(context).is_pending() {}
    assert!(first.as_mut().poll(context).is_ready());
}

async fn join_two() {
    poll_fn(|context| Poll::Ready(run_two(context))).await
}

fn main() {
    let mut context = Context::from_waker(Waker::noop());
    match std::env::args().count() {
        1 => run_two(&mut context),
        _ => assert!(pin!(join_two()).poll(&mut context).is_ready()),
    }
}

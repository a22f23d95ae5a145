//! Three threads ask for the same work, which must never be under way twice at once.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    let mut context = Context::from_waker(Waker::noop());
    loop {
        match future.as_mut().poll(&mut context) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::yield_now(),
        }
    }
}

fn main() {
    let group = async_singleflight::UnaryGroup::<String, String>::new();
    let busy = AtomicBool::new(false);
    let load = async || {
        assert!(!busy.swap(true, SeqCst));
        let page = "text ".repeat(100);
        busy.store(false, SeqCst);
        page
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..40 {
                    block_on(group.work("index", load()));
                }
            });
        }
    });
}

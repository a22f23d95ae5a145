//! One thread sends a message on each channel and hangs up, and another must get them all.

use crossfire::{TryRecvError, mpsc};

fn main() {
    let (senders, receivers): (Vec<_>, Vec<_>) =
        (0..40).map(|_| mpsc::bounded_blocking::<u32>(4)).unzip();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for sender in senders {
                sender.send(7).unwrap();
            }
        });
        scope.spawn(|| {
            for receiver in receivers {
                let mut received = receiver.try_recv();
                while received == Err(TryRecvError::Empty) {
                    std::thread::yield_now();
                    received = receiver.try_recv();
                }
                assert_eq!(received, Ok(7));
            }
        });
    });
}

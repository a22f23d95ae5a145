//! One thread polls receivers once and gives up on them, while another answers.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

struct Task;

impl Wake for Task {
    fn wake(self: Arc<Self>) {}
}

fn main() {
    let task = Arc::new(Task);
    let waker = Waker::from(task.clone());
    let (senders, mut receivers): (Vec<_>, Vec<_>) =
        (0..40).map(|_| oneshot::channel::<u64>()).unzip();
    for receiver in &mut receivers {
        assert!(
            Pin::new(receiver)
                .poll(&mut Context::from_waker(&waker))
                .is_pending()
        );
    }
    std::thread::scope(|scope| {
        scope.spawn(|| receivers.into_iter().for_each(drop));
        scope.spawn(|| senders.into_iter().for_each(|sender| drop(sender.send(1))));
    });
    drop(waker);
    assert_eq!(Arc::strong_count(&task), 1);
}

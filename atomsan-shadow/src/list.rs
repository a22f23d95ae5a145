//! A list that only grows, and that is read with no lock.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

struct Node<T: 'static> {
    value: &'static T,
    next: AtomicPtr<Self>,
}

pub struct List<T: Sync + 'static>(AtomicPtr<Node<T>>);

impl<T: Sync> Default for List<T> {
    fn default() -> Self {
        Self(AtomicPtr::default())
    }
}

impl<T: Sync> List<T> {
    pub fn push(&self, value: &'static T) {
        let next = AtomicPtr::default();
        let node: &Node<T> = Box::leak(Box::new(Node { value, next }));
        self.0.update(SeqCst, SeqCst, |first| {
            node.next.store(first, SeqCst);
            ptr::from_ref(node).cast_mut()
        });
    }

    /// Newest first.
    pub fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        // SAFETY: a link is null, or a node that `push` leaked.
        let follow = |link: &AtomicPtr<Node<T>>| unsafe { link.load(SeqCst).as_ref() };
        core::iter::successors(follow(&self.0), move |node: &&'static Node<T>| {
            follow(&node.next)
        })
        .map(|node| node.value)
    }
}

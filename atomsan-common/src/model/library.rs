//! What a library's insides amount to for the user's transaction.
//!
//! 1. One call into a library is one step. The source is told when a call starts, and dismisses a
//!    cycle that leaves and re-enters the transaction within it.
//! 2. A lock operation is one event on the lock's word, whatever it takes inside. Its acquire is
//!    emitted once it is over, so a waiter's writes are nothing. Giving back closes no cycle.
//! 3. A wait for a condition splits.
//! 4. One-time initialisation makes no events.
//!
//! The rules need no hook at the end of an operation, which may be inlined or prebuilt. It is over
//! at the thread's first event that comes from elsewhere.

use atomsan_engine::Kind;

use super::context::{Context, Convention, code_flag};
use super::rules::{HeldBack, Rules};

/// A lock that is held while this many more are taken has no release event.
const MAX_HELD: usize = 8;
const MAX_INNER: usize = 4;

/// What an operation does to a word inside a library, in the order of how well it marks the lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Touch {
    /// A load, or an update that failed or changed nothing.
    #[default]
    Look,
    PlainStore,
    Store,
    /// An atomic update, or taking one of the C library's locks.
    Update,
    /// The word is the argument of a function whose insides cannot be seen.
    Argument,
}

#[derive(Clone, Copy, Debug, Default)]
struct Operation<Place> {
    id: u64,
    convention: Convention,
    /// The first word that it synchronised on, or 0.
    first: u64,
    /// The best guess at the lock so far, and what speaks for it.
    word: HeldBack<Place>,
    touch: Touch,
    /// Whether it may have failed unseen.
    is_doubtful: bool,
    /// The C library's locks that it has taken and not released. A free slot's lock is 0.
    inner: [HeldBack<Place>; MAX_INNER],
}

#[derive(Clone, Copy, Debug, Default)]
struct Held {
    word: u64,
    release: Kind,
    is_semaphore: bool,
    /// The acquire of an attempt that may have failed, which only giving the lock back proves.
    unproven: Option<Kind>,
}

/// What the rules remember of one thread's use of libraries.
#[derive(Debug, Default)]
pub struct LibraryState<Place> {
    call: u64,
    /// Whether the source has yet to be told of `call`.
    is_call_new: bool,
    is_waiting: bool,
    operation: Operation<Place>,
    /// Latest first. A free slot's word is 0.
    held: [Held; MAX_HELD],
}

impl<Place> LibraryState<Place> {
    /// Whether every event must be passed to [`LibraryRules::move_to`], plain accesses too.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.is_waiting || self.hides()
    }

    /// Whether the thread is in an operation whose events are not checked one by one.
    #[inline(always)]
    pub fn hides(&self) -> bool {
        self.operation.convention != Convention::None
    }

    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Whether the thread is about to make its first attempt on a library's lock.
    pub fn starts_to_lock(&self) -> bool {
        self.operation.convention.acquires() && self.operation.first == 0
    }

    /// The call of the thread's latest synchronisation, or 0 if that was the user's own.
    pub fn call(&self) -> u64 {
        self.call
    }

    /// The C library's locks that an unlock or a destructor has taken, and not released yet.
    pub fn taken_to_give_back(&self) -> impl Iterator<Item = u64> {
        let gives_back = self.operation.convention == Convention::GiveBack;
        let locks = self.operation.inner.iter().map(|it| it.lock);
        locks.filter(move |lock| gives_back && *lock != 0)
    }

    pub fn holds(&self, word: u64) -> bool {
        self.held.iter().any(|it| it.word == word)
    }

    pub fn holds_lock(&self) -> bool {
        self.held.iter().any(|it| it.word != 0 && !it.is_semaphore)
    }
}

/// The rules for libraries, over those of [`Rules`].
pub trait LibraryRules: Rules<Place: Default> {
    /// Where the current event is, as a place for an event of this kind.
    fn place(&mut self, kind: Kind) -> Self::Place;

    /// The next event is the first of a call into a library.
    fn start_call(&mut self);

    /// The transaction that [`Rules::split`] ended goes on.
    fn end_wait(&mut self);

    /// [`Rules::acquire`] at an earlier place.
    fn acquire_late(&mut self, acquire: HeldBack<Self::Place>);

    /// Emits an acquire or a release of a library's lock. The release must close no cycle.
    fn emit_on_word(&mut self, event: HeldBack<Self::Place>);

    /// The thread's next event is in `context`. Only one that `synchronises` can start anything.
    #[inline(always)]
    fn move_to(&mut self, context: Context, synchronises: bool) {
        let state = &mut self.state().library;
        if context.call | state.call != 0 || state.is_busy() {
            change_context(self, context, synchronises);
        }
    }

    /// The thread has left whatever operation or wait it was in.
    #[inline(always)]
    fn leave_library(&mut self) {
        if self.state().library.is_busy() {
            change_context(self, Context::default(), false);
        }
    }

    /// The operation touches `word`. Giving back is told before that takes effect, and an attempt on
    /// a lock after it.
    fn touch(&mut self, context: Context, word: u64, touch: Touch) {
        if context.has(code_flag::INCIDENTAL) {
            return;
        }
        let operation = &mut self.state().library.operation;
        if operation.convention == Convention::GiveBack && touch != Touch::Look {
            return give_back(self, word);
        }
        if operation.first == 0 && touch != Touch::PlainStore {
            operation.first = word;
        }
        let is_first = word == operation.first && touch >= Touch::Update;
        let has_first = operation.word.lock == operation.first && operation.touch >= Touch::Update;
        if operation.convention.acquires() && !has_first && (is_first || touch > operation.touch) {
            let is_shared = context.has(code_flag::SHARED);
            let kind = if is_shared {
                Kind::AcquireShared
            } else {
                Kind::Acquire
            };
            let place = self.place(kind);
            let operation = &mut self.state().library.operation;
            (operation.word, operation.touch) = (
                HeldBack {
                    kind,
                    lock: word,
                    place,
                },
                touch,
            );
            operation.is_doubtful = touch == Touch::Argument && context.has(code_flag::TRIES);
        }
    }

    /// The thread has taken one of the C library's locks. True if that is the operation's own affair.
    fn hides_acquire(&mut self, context: Context, kind: Kind, lock: u64) -> bool {
        if !self.state().library.hides() {
            return false;
        }
        // Prebuilt code also takes locks for its own ends, such as setting up a thread's data.
        let is_own_end = context.has(code_flag::PREBUILT) && context.convention.acquires();
        self.touch(
            context,
            lock,
            if is_own_end {
                Touch::PlainStore
            } else {
                Touch::Update
            },
        );
        let place = self.place(kind);
        let mut inner = self.state().library.operation.inner.iter_mut();
        inner
            .find(|it| it.lock == 0)
            .map(|free| *free = HeldBack { kind, lock, place })
            .is_some()
    }

    /// The same for a release, which counts unless the operation took the lock itself.
    fn hides_release(&mut self, lock: u64) -> bool {
        let state = &mut self.state().library;
        let is_hidden = state.hides();
        let inner = state
            .operation
            .inner
            .iter_mut()
            .find(|it| is_hidden && it.lock == lock);
        inner.map(|it| it.lock = 0).is_some()
    }
}

#[inline(never)]
fn change_context(thread: &mut (impl LibraryRules + ?Sized), context: Context, synchronises: bool) {
    let waits = context.has(code_flag::WAITS);
    // A lock that the wait took again belongs to the transaction that follows it.
    if thread.state().library.is_waiting && !waits {
        thread.state().library.is_waiting = false;
        thread.end_wait();
    }
    let operation = &thread.state().library.operation;
    // Hidden operations make no events, so one may run on into the next.
    let is_same = operation.id == context.operation || context.convention == Convention::Hidden;
    if operation.convention != context.convention || !is_same {
        finish_operation(thread);
    }
    if !synchronises {
        return;
    }
    let state = &mut thread.state().library;
    state.is_call_new |= core::mem::replace(&mut state.call, context.call) != context.call;
    if !state.hides() {
        (state.operation.convention, state.operation.id) = (context.convention, context.operation);
    }
    if waits && !core::mem::replace(&mut state.is_waiting, true) {
        thread.confirm();
        if thread.policy().splits_at_waits && thread.in_transaction() && !thread.is_ignoring() {
            thread.split();
        }
    }
    if context.convention == Convention::None {
        announce_call(thread);
    }
}

fn announce_call(thread: &mut (impl LibraryRules + ?Sized)) {
    let state = &mut thread.state().library;
    if core::mem::take(&mut state.is_call_new) && state.call != 0 {
        thread.start_call();
    }
}

fn finish_operation(thread: &mut (impl LibraryRules + ?Sized)) {
    let operation = core::mem::take(&mut thread.state().library.operation);
    // A lock of the C library that is still held is the lock itself, in a wrapper.
    let mut wrapped = operation
        .inner
        .into_iter()
        .filter(|it| it.lock != 0)
        .peekable();
    if wrapped.peek().is_some() {
        announce_call(thread);
        return wrapped.for_each(|acquire| thread.acquire_late(acquire));
    }
    let HeldBack {
        kind, lock: word, ..
    } = operation.word;
    if word == 0 {
        return;
    }
    let held = &mut thread.state().library.held;
    let last = held
        .iter()
        .position(|it| it.word == word || it.word == 0)
        .unwrap_or(MAX_HELD - 1);
    held[..=last].rotate_right(1);
    held[0] = Held {
        word,
        release: if kind == Kind::Acquire {
            Kind::Release
        } else {
            Kind::ReleaseShared
        },
        is_semaphore: operation.convention == Convention::Semaphore,
        unproven: operation.is_doubtful.then_some(kind),
    };
    if !operation.is_doubtful {
        emit(thread, operation.word);
    }
}

/// Only a word that the thread holds is a lock. Any other is a count of references or a queue of waiters.
fn give_back(thread: &mut (impl LibraryRules + ?Sized), word: u64) {
    let held = &mut thread.state().library.held;
    if let Some(index) = held.iter().position(|it| it.word == word && word != 0) {
        let Held {
            release, unproven, ..
        } = core::mem::take(&mut held[index]);
        held[index..].rotate_left(1);
        for kind in unproven.into_iter().chain([release]) {
            let place = thread.place(kind);
            emit(
                thread,
                HeldBack {
                    kind,
                    lock: word,
                    place,
                },
            );
        }
    }
}

fn emit<T: LibraryRules + ?Sized>(thread: &mut T, event: HeldBack<T::Place>) {
    if thread.policy().counts(event.kind, thread.is_ignoring()) {
        thread.confirm();
        announce_call(thread);
        thread.emit_on_word(event);
    }
}

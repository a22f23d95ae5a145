//! Plain loads and stores: from a hook to the fast path, and to the slow path if that is not enough.

use atomsan_shadow::fast::{self, Hook};
use atomsan_shadow::{Bytes, WORD, words};

use crate::access::{self, Event};
use crate::arch::Caller;
use crate::delay::{self, Point};
use crate::scope;
use crate::thread::{RuntimeGuard, Thread};

/// Longer accesses are better served by the slow path's loop.
const FEW_WORDS: u64 = 8 * WORD;

#[derive(Clone, Copy)]
struct At<'a>(&'a Thread, Caller<'a>);

impl Hook for At<'_> {
    #[inline(always)]
    fn location(self) -> Option<u32> {
        self.0
            .context
            .get()
            .locate_quickly(self.0.locations, self.1.pc())
    }

    #[inline(always)]
    fn leave(self) {
        self.0.leave();
    }
}

#[cold]
#[inline(never)]
pub extern "C" fn slow<const WRITE: bool>(address: u64, caller: Caller<'_>, len: u64) {
    if let Some(thread) = Thread::current() {
        let event = Event::plain(address, len, WRITE, caller);
        delay::before(thread, Point::Plain, &event);
        thread.enter(|guard| {
            if !(guard.state.needs_contexts() && is_hidden(guard, &event)) {
                access::range(guard, event);
            }
        });
    }
}

#[inline(never)]
fn is_hidden(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    if guard.is_ignoring() || scope::tasks::hides_access(guard, event) {
        return true;
    }
    let is_hidden = access::library::hides_access(guard, event);
    if is_hidden && event.kind.is_exclusive() {
        scope::tasks::note_hidden_write(guard, event.target);
    }
    is_hidden
}

/// A load or store of any length, which may be the runtime's own call to `memcpy`.
#[inline(never)]
pub fn access<const WRITE: bool>(address: u64, len: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::current().filter(|thread| len != 0 && thread.hazard().is_idle())
    else {
        return;
    };
    thread.shared.count_event();
    let now = thread.shadow.now();
    let is_settled =
        |bytes: Bytes| fast::access::<WRITE>(&thread.shadow, now, bytes, At(thread, caller));
    if len > FEW_WORDS || !words(address, len).all(is_settled) {
        slow::<WRITE>(address, caller, len);
    }
}

#[inline(never)]
pub extern "C" fn read_and_write(address: u64, caller: Caller<'_>, len: u64) {
    access::<false>(address, len, caller);
    access::<true>(address, len, caller);
}

/// An access of 16 bytes.
pub extern "C" fn wide<const WRITE: bool>(address: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::existing().filter(|_| address.is_multiple_of(WORD)) else {
        return access::<WRITE>(address, 2 * WORD, caller);
    };
    thread.shared.count_event();
    let is_untouched = |address: u64| fast::is_untouched(&thread.shadow, address);
    if !(thread.shadow.now().is_empty() && is_untouched(address) && is_untouched(address + WORD)) {
        two_words::<16, WRITE>(address, caller, thread);
    }
}

/// Where the assembly goes on with an access that is not live, to a cell that is not empty.
pub extern "C" fn pass_over<const SIZE: u64, const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
) {
    let Some(bytes) = within_word::<SIZE>(address) else {
        return two_words::<SIZE, WRITE>(address, caller, thread);
    };
    if !fast::access::<WRITE>(
        &thread.shadow,
        thread.shadow.now(),
        bytes,
        At(thread, caller),
    ) {
        slow::<WRITE>(address, caller, SIZE);
    }
}

/// Where the assembly goes on with a live access that its cell does not record yet.
pub extern "C" fn store<const SIZE: u64, const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
) {
    let Some(bytes) = within_word::<SIZE>(address) else {
        return two_words::<SIZE, WRITE>(address, caller, thread);
    };
    // A signal handler may have ended the transaction since the assembly looked.
    let now = thread.shadow.now();
    if now.is_empty() || !fast::store::<WRITE>(&thread.shadow, now, bytes, At(thread, caller)) {
        slow::<WRITE>(address, caller, SIZE);
    }
}

/// [`store`] for clang's one hook on a load and then a store of the same place. Where no other thread
/// can come between them, the store alone conflicts with all that the two do.
pub extern "C" fn update<const SIZE: u64>(address: u64, caller: Caller<'_>, thread: &Thread) {
    if fast::is_private(&thread.shadow, address) {
        store::<SIZE, true>(address, caller, thread);
    } else {
        read_and_write(address, caller, SIZE);
    }
}

/// The bytes of an access of `SIZE`, unless it leaves its word.
#[inline(always)]
fn within_word<const SIZE: u64>(address: u64) -> Option<Bytes> {
    let offset = address % WORD;
    (offset + SIZE <= WORD).then(|| Bytes {
        word: address - offset,
        mask: (((1u32 << SIZE) - 1) << offset) as u8,
    })
}

/// An access that starts in one word and ends in the next.
#[inline(never)]
extern "C" fn two_words<const SIZE: u64, const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
) {
    let (now, offset) = (thread.shadow.now(), address % WORD);
    let masks = ((1u32 << SIZE) - 1) << offset;
    let is_settled = |index: u64| {
        let bytes = Bytes {
            word: address - offset + index * WORD,
            mask: (masks >> (8 * index)) as u8,
        };
        fast::access::<WRITE>(&thread.shadow, now, bytes, At(thread, caller))
    };
    if !(is_settled(0) && is_settled(1)) {
        slow::<WRITE>(address, caller, SIZE);
    }
}

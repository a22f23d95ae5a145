//! The queue of messages from the runtime to the host. One writer at a time, and one reader.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

const CAPACITY: u32 = 1 << 18;

/// The three `AtomicU32`s in public view are futexes shared between processes. The runtime wakes
/// `written` for every message but an event, and polls while it waits for room; the host wakes
/// `answered`. A host that waits on `written` needs a timeout of some milliseconds.
#[repr(C, align(64))]
pub struct Ring {
    /// Words written so far, wrapping. It moves by whole messages.
    pub written: AtomicU32,
    /// Goes with the answer to a message that asks for a value.
    pub value: AtomicU64,
    _apart: [AtomicU32; 12],
    pub consumed: AtomicU32,
    /// `consumed` as it was at the last answer.
    pub answered: AtomicU32,
    /// 0 to go on, or the status that the process is to exit with.
    answer: AtomicU32,
    words: [AtomicU64; CAPACITY as usize],
}

impl Ring {
    /// The most words that a message may have.
    pub const MAX_MESSAGE: usize = CAPACITY as usize / 2;

    fn word(&self, position: u32) -> &AtomicU64 {
        &self.words[(position % CAPACITY) as usize]
    }

    /// Appends a message if there is room, and gives the position where it ends.
    pub fn push(&self, message: &[u64]) -> Option<u32> {
        let start = self.written.load(Ordering::Relaxed);
        let used = start.wrapping_sub(self.consumed.load(Ordering::Acquire));
        if message.len() >= CAPACITY.saturating_sub(used) as usize {
            return None;
        }
        let mut position = start;
        for word in [message.len() as u64].iter().chain(message) {
            self.word(position).store(*word, Ordering::Relaxed);
            position = position.wrapping_add(1);
        }
        self.written.store(position, Ordering::Release);
        Some(position)
    }

    /// Moves the oldest message's words into `message`, for [`super::Message::decode`].
    /// False if there is none.
    pub fn pop(&self, message: &mut impl Extend<u64>) -> bool {
        let start = self.consumed.load(Ordering::Relaxed);
        let available = self
            .written
            .load(Ordering::Acquire)
            .wrapping_sub(start)
            .min(CAPACITY);
        if available == 0 {
            return false;
        }
        // The program can scribble on this memory, so the length is not trusted.
        let len = self
            .word(start)
            .load(Ordering::Relaxed)
            .min(u64::from(available - 1)) as u32;
        message.extend((1..=len).map(|offset| {
            self.word(start.wrapping_add(offset))
                .load(Ordering::Relaxed)
        }));
        self.consumed
            .store(start.wrapping_add(len + 1), Ordering::Release);
        true
    }

    /// Drops what an earlier session left unread.
    pub fn discard(&self) {
        self.consumed
            .store(self.written.load(Ordering::Acquire), Ordering::Release);
    }

    /// Answers the message just popped: go on, or exit with a nonzero status. Then wake `answered`.
    pub fn answer(&self, exit_status: Option<u8>) {
        self.answer
            .store(exit_status.map_or(0, u32::from), Ordering::Relaxed);
        self.answered
            .store(self.consumed.load(Ordering::Relaxed), Ordering::Release);
    }

    /// The answer to the message that ended at `position`, once it is there.
    pub fn answer_to(&self, position: u32) -> Option<u8> {
        (self.answered.load(Ordering::Acquire) == position)
            .then(|| self.answer.load(Ordering::Relaxed) as u8)
    }
}

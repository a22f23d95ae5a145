//! What a runtime says of its pauses, in the words of a [`super::Message::Provoking`].

use core::fmt;
use core::num::NonZeroU32;

use atomsan_engine::Kind;

/// A call stack at which a thread may pause. It is the same in every run of one build.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteId(NonZeroU32);

impl SiteId {
    /// The id of no call stack. With this as the only site, no transaction is interrupted.
    pub const NONE: Self = Self(NonZeroU32::MAX);

    pub fn from_hash(hash: u64) -> Self {
        Self(NonZeroU32::MIN.saturating_add((hash >> 33) as u32))
    }

    pub fn from_bits(bits: u32) -> Option<Self> {
        NonZeroU32::new(bits).map(Self)
    }

    pub fn bits(self) -> u32 {
        self.0.get()
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        match text {
            "none" => Some(Self::NONE),
            _ if text.len() == 8 => Self::from_bits(u32::from_str_radix(text, 16).ok()?),
            _ => None,
        }
    }
}

impl fmt::Display for SiteId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NONE => formatter.write_str("none"),
            Self(bits) => write!(formatter, "{bits:08x}"),
        }
    }
}

/// An access or a lock operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub thread: u32,
    pub operation: Kind,
    pub target: u64,
    /// See [`super::LocationTable::frames`].
    pub location: u32,
}

impl Step {
    fn encode(&self) -> [u64; 4] {
        let (thread, location) = (self.thread.into(), self.location.into());
        [thread, self.operation as u64, self.target, location]
    }

    fn decode(words: &[u64]) -> Option<(Self, &[u64])> {
        let (&[thread, operation, target, location], rest) = words.split_first_chunk()?;
        let step = Self {
            thread: thread as u32,
            operation: Kind::from_number(operation as u8)?,
            target,
            location: location as u32,
        };
        Some((step, rest))
    }
}

/// A pause inside a transaction, during which another thread conflicted with that transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pause<'a> {
    pub site: SiteId,
    /// The innermost atomic function that holds both `earlier` and `next`.
    pub label: u32,
    /// As in [`super::ReportedEvent::transaction`].
    pub transaction: u64,
    /// Whether `next` goes back to something that the transaction had looked at.
    pub is_retouch: bool,
    /// The transaction's step that `intruder` conflicts with, or else its last.
    pub earlier: Step,
    /// `None` if the other thread's step was one that provoking does not look at.
    pub intruder: Option<Step>,
    /// The step that was held back, and its whole stack: return addresses, innermost first.
    pub next: Step,
    pub stack: &'a [u64],
    /// See [`Self::entries`].
    pub entries: &'a [u64],
}

impl Pause<'_> {
    pub fn entry(label: u32, site: SiteId) -> u64 {
        u64::from(label) << 32 | u64::from(site.bits())
    }

    /// While refining with one site: the label of each open atomic function, innermost first, and
    /// the site of its first step.
    pub fn entries(&self) -> impl Iterator<Item = (u32, SiteId)> {
        let decode = |&word: &u64| Some(((word >> 32) as u32, SiteId::from_bits(word as u32)?));
        self.entries.iter().filter_map(decode)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice<'a> {
    Paused(Pause<'a>),
    /// The first step since the innermost `count` of a pause's [`Pause::entries`] have returned.
    Returned {
        thread: u32,
        transaction: u64,
        count: u32,
        site: SiteId,
    },
    /// The process crashes or exits, with this stack.
    Ending(&'a [u64]),
    /// A Rust panic starts, with this stack.
    Panicking(&'a [u64]),
}

impl<'a> Notice<'a> {
    pub fn encode(&self, out: &mut impl Extend<u64>) {
        match *self {
            Self::Ending(stack) => out.extend([0].into_iter().chain(stack.iter().copied())),
            Self::Panicking(stack) => out.extend([4].into_iter().chain(stack.iter().copied())),
            Self::Returned {
                thread,
                transaction,
                count,
                site,
            } => {
                out.extend([
                    3,
                    thread.into(),
                    transaction,
                    count.into(),
                    site.bits().into(),
                ]);
            }
            Self::Paused(pause) => {
                let steps = [Some(pause.earlier), Some(pause.next), pause.intruder];
                out.extend([
                    1 + u64::from(pause.intruder.is_some()),
                    pause.site.bits().into(),
                    pause.label.into(),
                    pause.transaction,
                    pause.is_retouch.into(),
                    pause.stack.len() as u64,
                ]);
                out.extend(steps.iter().flatten().flat_map(Step::encode));
                out.extend(pause.stack.iter().chain(pause.entries).copied());
            }
        }
    }

    /// `None` only if the program has overwritten the channel.
    pub fn decode(words: &'a [u64]) -> Option<Self> {
        match *words {
            [0, ref stack @ ..] => Some(Self::Ending(stack)),
            [4, ref stack @ ..] => Some(Self::Panicking(stack)),
            [3, thread, transaction, count, site] => Some(Self::Returned {
                thread: thread as u32,
                transaction,
                count: count as u32,
                site: SiteId::from_bits(site as u32)?,
            }),
            [
                kind @ (1 | 2),
                site,
                label,
                transaction,
                is_retouch,
                depth,
                ref rest @ ..,
            ] => {
                let (earlier, rest) = Step::decode(rest)?;
                let (next, rest) = Step::decode(rest)?;
                let (intruder, rest) = match kind {
                    1 => (None, rest),
                    _ => Step::decode(rest).map(|(step, rest)| (Some(step), rest))?,
                };
                let (stack, entries) = rest.split_at_checked(depth as usize)?;
                Some(Self::Paused(Pause {
                    site: SiteId::from_bits(site as u32)?,
                    label: label as u32,
                    transaction,
                    is_retouch: is_retouch != 0,
                    earlier,
                    intruder,
                    next,
                    stack,
                    entries,
                }))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::string::ToString;
    use std::vec::Vec;

    use super::*;

    #[test]
    fn notices_survive_encoding() {
        let step = |thread| Step {
            thread,
            operation: Kind::Acquire,
            target: 1 << 40,
            location: 9,
        };
        let paused = |intruder| {
            Notice::Paused(Pause {
                site: SiteId::from_hash(0),
                label: 3,
                transaction: 1 << 34,
                is_retouch: true,
                earlier: step(1),
                intruder,
                next: step(2),
                stack: &[7, 8],
                entries: &[1 << 32 | 9],
            })
        };
        let returned = Notice::Returned {
            thread: 1,
            transaction: 2,
            count: 3,
            site: SiteId::NONE,
        };
        for notice in [
            Notice::Ending(&[5]),
            returned,
            paused(None),
            paused(Some(step(3))),
        ] {
            let mut words = Vec::new();
            notice.encode(&mut words);
            assert_eq!(Notice::decode(&words), Some(notice));
        }
        assert_eq!(Notice::decode(&[2, 1, 1, 1, 1, 1]), None);
    }

    #[test]
    fn a_site_is_read_as_it_is_written() {
        for site in [
            SiteId::NONE,
            SiteId::from_hash(0),
            SiteId::from_hash(u64::MAX),
        ] {
            assert_eq!(SiteId::parse(&site.to_string()), Some(site));
        }
        assert_ne!(SiteId::from_hash(u64::MAX), SiteId::NONE);
        for bad in ["", "12", "00000000", "bank.c:7"] {
            assert_eq!(SiteId::parse(bad), None);
        }
    }
}

//! What the runtime tells the host, and its encoding as words.

use atomsan_engine::Kind;

/// Runtimes before revision 1 have a number of their own for a `Forget` that allocates.
fn kind(number: u64) -> Option<Kind> {
    const ALLOCATE: u8 = 15;
    Kind::from_number(number as u8).or((number as u8 == ALLOCATE).then_some(Kind::Forget))
}

/// An event on a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReportedEvent {
    /// Threads are numbered from 0, the main thread, in the order the runtime meets them.
    pub thread: u32,
    pub operation: Kind,
    /// The first conflicting byte, a lock's address, or the other thread of a fork or join.
    pub target: u64,
    /// See [`super::LocationTable::frames`].
    pub location: u32,
    /// The open transaction's label, and a number that tells it from others of its thread. The
    /// number is the same for two events only if they are in one transaction.
    pub transaction: Option<(u32, u64)>,
    /// Where the heap block that holds `target` was allocated, or 0, and where the block starts.
    pub allocated_at: u32,
    pub block: u64,
}

impl ReportedEvent {
    const WORDS: usize = 6;

    fn encode(&self) -> [u64; Self::WORDS] {
        let (scope, begin) = self
            .transaction
            .map_or((0, 0), |(label, begin)| (label + 1, begin));
        let locations = pair(self.location, self.allocated_at);
        [
            self.operation as u64,
            pair(self.thread, scope),
            locations,
            self.target,
            begin,
            self.block,
        ]
    }

    fn decode(words: &[u64]) -> Option<Self> {
        let &[operation, who, locations, target, begin, block] = words else {
            return None;
        };
        let ((thread, scope), (location, allocated_at)) = (halves(who), halves(locations));
        let operation = kind(operation)?;
        let transaction = scope.checked_sub(1).map(|label| (label, begin));
        Some(Self {
            thread,
            operation,
            target,
            location,
            transaction,
            allocated_at,
            block,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReportedEdge {
    pub from: ReportedEvent,
    pub to: ReportedEvent,
}

/// The edges of a cycle, still encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Words<'a>(pub &'a [u64]);

impl ReportedEdge {
    const WORDS: usize = 2 * ReportedEvent::WORDS;

    pub fn encode(&self) -> impl Iterator<Item = u64> + use<> {
        self.from.encode().into_iter().chain(self.to.encode())
    }
}

impl Words<'_> {
    /// An edge is `None` only if the program has overwritten the channel.
    pub fn edges(&self) -> impl Iterator<Item = Option<ReportedEdge>> {
        self.0.chunks_exact(ReportedEdge::WORDS).map(|words| {
            let (from, to) = words.split_at(ReportedEvent::WORDS);
            Some(ReportedEdge {
                from: ReportedEvent::decode(from)?,
                to: ReportedEvent::decode(to)?,
            })
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// A library was loaded or unloaded. Asks for an answer, after new [`super::Ranges`].
    ModulesChanged,
    /// The process is in `exit` or `_exit`, with its counters up to date. Asks for an answer.
    Exiting,
    /// Asks for an answer under [`super::flag::ASK_ON_VIOLATION`].
    Violation {
        /// Its place in [`super::Channel::repeats`]. One past the end has none, and is sent each time.
        id: u32,
        blamed: bool,
        /// In the order of the engine's violations.
        cycle: Words<'a>,
        /// The closing event's whole stack: return addresses, innermost first.
        stack: &'a [u64],
        /// The labels that refining dropped because of it, outermost first.
        dropped: &'a [u64],
    },
    /// Asks for the [`crate::model::Code`] at a return address, as the answer's value.
    Classify(u64),
    /// What is known of a thread so far. Each field but the first may be 0.
    Thread {
        number: u32,
        /// The kernel's id for it.
        tid: u32,
        name: [u8; 16],
        created_at: u32,
        /// For a task that is about to report a violation: where another got in.
        suspended_at: u32,
    },
    /// Under [`super::flag::RECORD`]. A violation comes before the event that closed it.
    Event {
        thread: u32,
        operation: Kind,
        /// An address, a thread, or the label of a begin.
        target: u64,
        /// How many bytes were read, written or forgotten.
        len: u64,
        /// A `Forget` has one only if it allocates the range as a heap block.
        location: u32,
    },
    /// What the scheduler of `--provoke` has to say, in words that only it and its host read.
    Provoking(&'a [u64]),
    /// A conflict between a transaction that was interrupted and another thread. Those of one
    /// transaction come in the order in which they happened.
    Conflict {
        edge: ReportedEdge,
        /// `None` if the edge leaves the transaction. Otherwise it closes a cycle, as part of this
        /// violation, or of none if this is `u32::MAX`.
        violation: Option<u32>,
        /// The whole stack of an event that closes a cycle.
        stack: &'a [u64],
        /// While refining, the first epoch and the label of each of its scopes, innermost first.
        scopes: &'a [[u64; 2]],
    },
    /// The transaction whose conflicts were sent is over. Asks for an answer as a violation does.
    Settled { thread: u32 },
}

impl<'a> Message<'a> {
    pub fn encode(&self, out: &mut impl Extend<u64>) {
        match *self {
            Self::ModulesChanged => out.extend([0]),
            Self::Exiting => out.extend([1]),
            Self::Conflict {
                edge,
                violation,
                stack,
                scopes,
            } => {
                out.extend([
                    pair(8, violation.is_some().into()),
                    pair(violation.unwrap_or(0), stack.len() as u32),
                ]);
                out.extend(edge.encode());
                out.extend(stack.iter().chain(scopes.as_flattened()).copied());
            }
            Self::Settled { thread } => out.extend([pair(9, thread)]),
            Self::Provoking(words) => {
                out.extend([pair(4, words.len() as u32)]);
                out.extend(words.iter().copied());
            }
            Self::Classify(address) => out.extend([16, address]),
            Self::Thread {
                number,
                tid,
                name,
                created_at,
                suspended_at,
            } => {
                let [start, end]: [u64; 2] = bytemuck::cast(name);
                out.extend([
                    17,
                    pair(number, tid),
                    start,
                    end,
                    pair(created_at, suspended_at),
                ]);
            }
            Self::Violation {
                id,
                blamed,
                cycle,
                stack,
                dropped,
            } => {
                out.extend([
                    2,
                    pair(id, u32::from(blamed)),
                    pair(cycle.0.len() as u32, stack.len() as u32),
                ]);
                out.extend(cycle.0.iter().chain(stack).chain(dropped).copied());
            }
            Self::Event {
                thread,
                operation,
                target,
                len,
                location,
            } => {
                out.extend([
                    pair(3, operation as u32),
                    pair(thread, location),
                    target,
                    len,
                ]);
            }
        }
    }

    /// `None` only if the program has overwritten the channel.
    pub fn decode(words: &'a [u64]) -> Option<Self> {
        let (first, rest) = words.split_first()?;
        match (halves(*first), rest) {
            ((0, _), []) => Some(Self::ModulesChanged),
            ((1, _), []) => Some(Self::Exiting),
            ((8, closes), [which, rest @ ..]) => {
                let (violation, depth) = halves(*which);
                let (edge, rest) = rest.split_at_checked(ReportedEdge::WORDS)?;
                let (stack, rest) = rest.split_at_checked(depth as usize)?;
                let (scopes, []) = rest.as_chunks() else {
                    return None;
                };
                Some(Self::Conflict {
                    edge: Words(edge).edges().next()??,
                    violation: (closes != 0).then_some(violation),
                    stack,
                    scopes,
                })
            }
            ((9, thread), []) => Some(Self::Settled { thread }),
            ((4, len), words) if words.len() == len as usize => Some(Self::Provoking(words)),
            ((16, _), &[address]) => Some(Self::Classify(address)),
            ((17, _), &[who, start, end, places]) => {
                let ((number, tid), (created_at, suspended_at)) = (halves(who), halves(places));
                let name = bytemuck::cast([start, end]);
                Some(Self::Thread {
                    number,
                    tid,
                    name,
                    created_at,
                    suspended_at,
                })
            }
            ((2, _), [which, lengths, rest @ ..]) => {
                let ((id, blamed), (cycle, stack)) = (halves(*which), halves(*lengths));
                let (cycle, rest) = rest.split_at_checked(cycle as usize)?;
                let (stack, dropped) = rest.split_at_checked(stack as usize)?;
                let whole = cycle.len() >= 2 * ReportedEdge::WORDS;
                whole.then_some(Self::Violation {
                    id,
                    blamed: blamed != 0,
                    cycle: Words(cycle),
                    stack,
                    dropped,
                })
            }
            ((3, operation), &[who, target, len]) => {
                let (thread, location) = halves(who);
                Some(Self::Event {
                    thread,
                    operation: kind(operation.into())?,
                    target,
                    len,
                    location,
                })
            }
            _ => None,
        }
    }
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

fn halves(word: u64) -> (u32, u32) {
    (word as u32, (word >> 32) as u32)
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    #[test]
    fn messages_survive_encoding_and_cut_ones_are_refused() {
        let from = ReportedEvent {
            thread: 7,
            operation: Kind::Release,
            target: 0x7fff_0000_1234,
            location: 99,
            transaction: Some((0, 1 << 34)),
            allocated_at: 5,
            block: 0x7fff_0000_1230,
        };
        let edge = ReportedEdge {
            from,
            to: ReportedEvent {
                transaction: None,
                ..from
            },
        };
        let cycle: Vec<u64> = edge.encode().chain(edge.encode()).collect();
        assert_eq!(Words(&cycle).edges().collect::<Vec<_>>(), [Some(edge); 2]);

        for message in [
            Message::ModulesChanged,
            Message::Exiting,
            Message::Provoking(&[5, 6]),
            Message::Conflict {
                edge,
                violation: Some(0),
                stack: &[1],
                scopes: &[[2, 3]],
            },
            Message::Settled { thread: 4 },
            Message::Classify(7),
            Message::Thread {
                number: 1,
                tid: 2,
                name: *b"sixteen letters.",
                created_at: 3,
                suspended_at: 4,
            },
            Message::Violation {
                id: 3,
                blamed: true,
                cycle: Words(&cycle),
                stack: &[1, 2],
                dropped: &[],
            },
            Message::Event {
                thread: 1,
                operation: Kind::Forget,
                target: 2,
                len: 3,
                location: 4,
            },
        ] {
            let mut words = Vec::new();
            message.encode(&mut words);
            assert_eq!(Message::decode(&words), Some(message));
            assert_eq!(Message::decode(&words[..words.len() - 1]), None);
        }
    }
}

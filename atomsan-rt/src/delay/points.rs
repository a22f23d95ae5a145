//! Which steps of a thread are worth pausing before.

use atomsan_engine::Kind;
use atomsan_shadow::{Access, WORD};

use crate::access::Event;
use crate::arch::PAGE;
use crate::scheduler::{Rank, Request, Ticket};
use crate::thread::{History, RuntimeGuard};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Point {
    Plain,
    Atomic,
    Lock,
}

pub fn consider_pausing(
    guard: &mut RuntimeGuard<'_>,
    point: Point,
    event: &Event<'_>,
) -> Option<Ticket> {
    let scheduler = guard.session().scheduler.as_ref()?;
    if point == Point::Plain {
        guard.state.delay.accesses_to_watch = guard.state.delay.accesses_to_watch.checked_sub(1)?;
        if guard.state.delay.accesses_to_watch == 0 {
            guard.reroute();
        }
    }
    if guard.is_ignoring() || is_on_own_stack(guard, event) || guard.roles().ignores(event.target) {
        return None;
    }
    let point = match guard.state.own_lock {
        None => point,
        Some(Kind::Acquire) if point == Point::Atomic => Point::Lock,
        Some(_) => return None,
    };
    let rank = rank(guard, point, event)?;
    let site = scheduler.visit(site(guard, event), rank)?;
    if has_conflict(guard, event) {
        return None;
    }
    guard.refresh();
    let was_overlapped = guard.handle().is_overlapped();
    scheduler.admit(Request {
        rank,
        site,
        is_reached: guard.is_reached(),
        was_overlapped,
    })
}

fn rank(guard: &mut RuntimeGuard<'_>, point: Point, event: &Event<'_>) -> Option<Rank> {
    let since = guard.transaction().map(|(_, since)| since);
    let (holds_lock, delay) = (guard.state.sync.holds_lock(), &mut guard.state.delay);
    let rank = match since {
        Some(since) => {
            let acts =
                point == Point::Atomic || (point == Point::Plain && event.kind.is_exclusive());
            step(&mut delay.history, since, event, acts && !holds_lock)
        }
        None if delay.has_children => Rank::Parent,
        None if point == Point::Plain && !event.kind.is_exclusive() => Rank::Reader,
        None => Rank::Intruder,
    };
    // Under a lock, plain accesses are most likely the ones that it protects.
    let is_guarded =
        holds_lock && (!rank.is_victim() || (point == Point::Plain && rank != Rank::Retouch));
    (!is_guarded).then_some(rank)
}

pub fn keeps_waiting(guard: &mut RuntimeGuard<'_>, ticket: Ticket, event: &Event<'_>) -> bool {
    let (is_overlapped, has_conflict) =
        (guard.handle().is_overlapped(), has_conflict(guard, event));
    guard
        .session()
        .scheduler
        .as_ref()
        .is_some_and(|scheduler| scheduler.keeps_waiting(ticket, is_overlapped, has_conflict))
}

fn is_on_own_stack(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    let top = guard
        .thread
        .frames
        .outermost_sp()
        .saturating_add(PAGE as u64);
    event
        .caller
        .is_some_and(|caller| (caller.sp()..top).contains(&event.target))
}

/// The same in every run: address randomisation leaves a page's offsets alone.
fn site(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> u64 {
    let mut stack = [0; 12];
    let depth = event
        .caller
        .map_or(0, |caller| guard.thread.frames.capture(caller, &mut stack));
    stack[..depth].iter().fold(0, |site: u64, address| {
        site.rotate_left(13) ^ (address % PAGE as u64)
    })
}

fn has_conflict(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    let access = Access {
        len: event.len.min(8 * WORD),
        ..event.access()
    };
    guard
        .session()
        .shadow
        .would_add_edge(&guard.thread.shadow, access)
}

/// Takes the step, and tells how likely a conflict just before it is to be a violation.
fn step(history: &mut History, since: u64, event: &Event<'_>, is_exposed: bool) -> Rank {
    if history.since != since {
        *history = History {
            since,
            ..History::default()
        };
    }
    let word = event.target / WORD;
    let rank = match history.steps {
        0 => Rank::Entry,
        _ if history.touched.contains(&word) => Rank::Retouch,
        _ if history.has_acted => Rank::AfterEffect,
        _ => Rank::AfterReads,
    };
    history.touched[history.steps % history.touched.len()] = word;
    history.steps += 1;
    history.has_acted |= is_exposed;
    rank
}

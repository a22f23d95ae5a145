//! Which steps of a thread are worth pausing before.

use atomsan_common::channel::provoking::{SiteId, Step};
use atomsan_engine::Kind;
use atomsan_shadow::{Access, LINE};

use super::notices;
use crate::access::Event;
use crate::arch::PAGE;
use crate::scheduler::{Point, Rank, Request, Scheduler, Ticket, Touch};
use crate::session::mix;
use crate::thread::RuntimeGuard;

/// A gap between calls is worth telling the host of if at most this many functions span it.
const MAX_GAP_DEPTH: usize = 4;

/// A pause in progress.
pub struct Held {
    ticket: Ticket,
    request: Request,
    next: Touch,
}

pub fn consider_pausing(
    guard: &mut RuntimeGuard<'_>,
    point: Point,
    event: &Event<'_>,
) -> Option<Held> {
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
    let next = touch(guard, point, event)?;
    let held = admit(guard, scheduler, next, event);
    if held.is_none() {
        take_step(guard, scheduler, next);
    }
    held
}

/// `None` inside the program's own lock, unless the step stands for taking it.
fn touch(guard: &RuntimeGuard<'_>, point: Point, event: &Event<'_>) -> Option<Touch> {
    let (point, operation) = match guard.state.own_lock {
        None => (point, event.kind),
        Some(Kind::Acquire) if point != Point::Plain => (Point::Lock, Kind::Acquire),
        Some(_) => return None,
    };
    let location = event.caller.map_or(0, |caller| match point {
        Point::Plain => guard.locate(caller.pc()),
        _ => guard.locate_stack(operation, caller),
    });
    let step = Step {
        thread: guard.state.member.number(),
        operation,
        target: event.target,
        location,
    };
    Some(Touch {
        step,
        len: event.len,
        point,
        epoch: guard.state.epoch,
    })
}

fn admit(
    guard: &mut RuntimeGuard<'_>,
    scheduler: &Scheduler,
    next: Touch,
    event: &Event<'_>,
) -> Option<Held> {
    let mut rank = rank(guard, &next);
    if !scheduler.has_company() || (rank.is_none() && !scheduler.takes_turns()) {
        return None;
    }
    let id = site(guard, event);
    if scheduler.takes_turns() {
        let is_gap = notices::follow_scopes(guard, id)
            .is_some_and(|depth| (1..=MAX_GAP_DEPTH).contains(&depth));
        if let Some(rank) = rank.filter(|rank| is_gap && rank.is_victim())
            && scheduler.is_new_in_control(id)
        {
            notices::paused(guard, (id, rank), None, next, event);
        }
        if is_midway(guard) && scheduler.is_only_site(id) {
            rank = Some(Rank::Retouch);
        }
    }
    let rank = rank?;
    let site = scheduler.visit(id, rank)?;
    if has_conflict(guard, event) {
        return None;
    }
    guard.refresh();
    let is_global = guard.roles().module(event.target).is_some();
    let request = Request {
        thread: next.step.thread,
        rank,
        site,
        is_reached: guard.is_reached(),
        was_overlapped: guard.handle().is_overlapped(),
        may_be_private: next.point == Point::Plain
            && !is_global
            && !guard.state.delay.history.has_synchronised(),
    };
    let ticket = scheduler.admit(request, &guard.state.delay.history)?;
    scheduler.give_up_turn(guard.thread.tid.get());
    Some(Held {
        ticket,
        request,
        next,
    })
}

/// Whether the thread is in a transaction that has touched something shared.
pub fn is_midway(guard: &RuntimeGuard<'_>) -> bool {
    let history = &guard.state.delay.history;
    guard
        .transaction()
        .is_some_and(|(_, since)| history.has_begun(since))
}

fn rank(guard: &mut RuntimeGuard<'_>, next: &Touch) -> Option<Rank> {
    let since = guard.transaction().map(|(_, since)| since);
    let (is_plain, delay) = (next.point == Point::Plain, &mut guard.state.delay);
    let rank = match since {
        Some(since) => delay.history.rank(since, next),
        None if delay.has_children => Rank::Parent,
        None if is_plain && !next.step.operation.is_exclusive() => Rank::Reader,
        None => Rank::Intruder,
    };
    // Under a lock, plain accesses are most likely the ones that it protects.
    let is_guarded =
        guard.state.sync.holds_lock() && (!rank.is_victim() || (is_plain && rank != Rank::Retouch));
    (!is_guarded).then_some(rank)
}

fn take_step(guard: &mut RuntimeGuard<'_>, scheduler: &Scheduler, next: Touch) {
    if guard.transaction().is_some() {
        let holds_lock = guard.state.sync.holds_lock();
        guard.state.delay.history.push(next, holds_lock);
    }
    if scheduler.has_victim_now() {
        scheduler.note_step(next);
    }
}

pub fn keeps_waiting(guard: &mut RuntimeGuard<'_>, held: &Held, event: &Event<'_>) -> bool {
    let Some(scheduler) = &guard.session().scheduler else {
        return false;
    };
    let (is_overlapped, has_conflict) =
        (guard.handle().is_overlapped(), has_conflict(guard, event));
    if scheduler.keeps_waiting(held.ticket, is_overlapped, has_conflict) {
        return true;
    }
    let request = &held.request;
    if request.rank.is_victim() {
        let was_touched = has_conflict || (is_overlapped && !request.was_overlapped);
        let intrusion = scheduler.dismiss(held.ticket, request.site, was_touched);
        if was_touched || intrusion.is_some() {
            notices::paused(
                guard,
                (request.site.id, request.rank),
                intrusion,
                held.next,
                event,
            );
        }
    }
    take_step(guard, scheduler, held.next);
    false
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
fn site(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> SiteId {
    let mut stack = [0; 32];
    let depth = event
        .caller
        .map_or(0, |caller| guard.thread.frames.capture(caller, &mut stack));
    let offsets = stack[..depth].iter().map(|address| address % PAGE as u64);
    SiteId::from_hash(offsets.fold(0, mix))
}

fn has_conflict(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    let access = Access {
        len: event.len.min(LINE),
        ..event.access()
    };
    guard
        .session()
        .shadow
        .would_add_edge(&guard.thread.shadow, access)
}

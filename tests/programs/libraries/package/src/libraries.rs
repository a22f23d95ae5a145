//! Each function is given a gap, in which another thread intrudes.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, LazyLock, Mutex, RwLock};
use std::thread::{self, Thread};
use std::time::Duration;

use arc_swap::ArcSwap;
use crossbeam_queue::SegQueue;
use dashmap::DashMap;
use parking_lot::RwLockUpgradableReadGuard;

type Gap<'a> = &'a dyn Fn();

/// A socket forces the order, unseen. An intruder that blocks is given time to get that far.
fn twins<T: Sync>(is_buggy: bool, state: T, correct: fn(&T, Gap), buggy: fn(&T, Gap), intruder: fn(&T)) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    ours.set_read_timeout((!is_buggy).then_some(Duration::from_millis(20))).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            (&theirs).read_exact(&mut [0]).unwrap();
            intruder(&state);
            (&theirs).write_all(&[0]).unwrap();
        });
        let gap = || {
            (&ours).write_all(&[0]).unwrap();
            let _ = (&ours).read(&mut [0]);
        };
        (if is_buggy { buggy } else { correct })(&state, &gap);
    });
    if !is_buggy {
        thread::scope(|scope| {
            scope.spawn(|| (0..100).for_each(|_| intruder(&state)));
            for _ in 0..2 {
                scope.spawn(|| (0..50).for_each(|_| correct(&state, &|| thread::sleep(Duration::from_micros(10)))));
            }
        });
    }
}

fn correct_mutex(lock: &Mutex<()>, gap: Gap) {
    let _guard = lock.lock();
    gap();
}
fn buggy_mutex(lock: &Mutex<()>, gap: Gap) {
    drop(lock.lock());
    gap();
    drop(lock.lock());
}

fn read_twice(lock: &RwLock<()>, gap: Gap) {
    drop(lock.read());
    gap();
    drop(lock.read());
}
fn correct_reader(lock: &RwLock<()>, gap: Gap) {
    read_twice(lock, gap);
}
fn buggy_reader(lock: &RwLock<()>, gap: Gap) {
    read_twice(lock, gap);
}

fn correct_upgradable(funds: &parking_lot::RwLock<i64>, gap: Gap) {
    let guard = funds.upgradable_read();
    gap();
    *RwLockUpgradableReadGuard::upgrade(guard) -= 1;
}
fn buggy_upgradable(funds: &parking_lot::RwLock<i64>, gap: Gap) {
    let seen = *funds.read();
    gap();
    *funds.write() = seen - 1;
}

fn correct_dashmap(map: &DashMap<u8, u64>, gap: Gap) {
    let mut entry = map.entry(1).or_insert(0);
    gap();
    *entry += 1;
}
fn buggy_dashmap(map: &DashMap<u8, u64>, gap: Gap) {
    if !map.contains_key(&1) {
        gap();
        map.insert(1, 0);
    }
}

fn correct_arc_swap(cell: &ArcSwap<u64>, gap: Gap) {
    let (guard, copy) = (cell.load(), Arc::clone(&SHARED));
    gap();
    drop((Arc::clone(&guard), Arc::clone(&copy)));
}
fn buggy_arc_swap(cell: &ArcSwap<u64>, gap: Gap) {
    let seen = **cell.load();
    gap();
    cell.store(Arc::new(seen + 1));
}

fn correct_queue(queue: &SegQueue<u8>, gap: Gap) {
    queue.push(1);
    gap();
}
fn buggy_queue(queue: &SegQueue<u8>, gap: Gap) {
    if queue.is_empty() {
        gap();
        queue.push(1);
    }
}

static SHARED: LazyLock<Arc<u8>> = LazyLock::new(Arc::default);
static USERS: LazyLock<Mutex<u64>> = LazyLock::new(|| {
    let users = Mutex::new(0);
    *users.lock().unwrap() += 1;
    users
});
fn add_user(_: &()) {
    *USERS.lock().unwrap() += 1;
}
fn correct_lazy(_: &(), gap: Gap) {
    LazyLock::force(&USERS);
    gap();
    add_user(&());
}
fn buggy_lazy(_: &(), gap: Gap) {
    add_user(&());
    gap();
    add_user(&());
}

/// A flag, and three ways to wait until it is set.
struct Signal {
    is_set: Mutex<bool>,
    changed: Condvar,
    sender: Sender<()>,
    receiver: Mutex<Receiver<()>>,
    waiter: Thread,
}
impl Signal {
    fn new() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { is_set: Mutex::default(), changed: Condvar::new(), sender, receiver: receiver.into(), waiter: thread::current() }
    }
    fn get(&self) -> bool {
        *self.is_set.lock().unwrap()
    }
    fn set(&self) {
        *self.is_set.lock().unwrap() = true;
        self.changed.notify_all();
        self.sender.send(()).unwrap();
        self.waiter.unpark();
    }
}
fn correct_condvar(signal: &Signal, gap: Gap) {
    let guard = signal.is_set.lock().unwrap();
    gap();
    drop(signal.changed.wait_while(guard, |is_set| !*is_set));
}
fn correct_channel(signal: &Signal, gap: Gap) {
        let receiver = signal.receiver.lock().unwrap();
    signal.get();
    gap();
    receiver.recv().unwrap();
}
fn correct_park(signal: &Signal, gap: Gap) {
    signal.get();
    gap();
    thread::park_timeout(Duration::from_micros(10));
    signal.get();
}
fn buggy_polling(signal: &Signal, gap: Gap) {
    signal.get();
    gap();
    signal.get();
}

pub fn run(is_buggy: bool) {
    twins(is_buggy, Mutex::new(()), correct_mutex, buggy_mutex, |lock| drop(lock.lock()));
    let reader_or_writer: fn(&RwLock<()>) = if is_buggy { |lock| drop(lock.write()) } else { |lock| drop(lock.read()) };
    twins(is_buggy, RwLock::new(()), correct_reader, buggy_reader, reader_or_writer);
    twins(is_buggy, 0.into(), correct_upgradable, buggy_upgradable, |funds| {
        let seen = *funds.read();
        *funds.write() = seen;
    });
    twins(is_buggy, DashMap::new(), correct_dashmap, buggy_dashmap, |map| *map.entry(1).or_insert(0) += 1);
    twins(is_buggy, ArcSwap::default(), correct_arc_swap, buggy_arc_swap, |cell| {
        drop((cell.rcu(|old| **old + 1), Arc::clone(&SHARED)));
    });
    twins(is_buggy, SegQueue::new(), correct_queue, buggy_queue, |queue| queue.push(2));
    twins(is_buggy, (), correct_lazy, buggy_lazy, add_user);
    for correct in [correct_condvar, correct_channel, correct_park] {
        twins(is_buggy, Signal::new(), correct, buggy_polling, Signal::set);
    }
}

//! Each function is interrupted once. Its name starts with the evidence that it must get.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};

extern "C" {
    fn pipe(ends: *mut i32) -> i32;
    fn syscall(number: i64, ...) -> i64;
}

struct Shared {
    balance: Mutex<u64>,
    hits: Mutex<u64>,
    other: Mutex<[u64; 2]>,
    calls: AtomicUsize,
    users: RwLock<HashMap<u8, u64>>,
    /// To the intruder and back. atomsan does not see pipes.
    pipes: [[i32; 2]; 2],
}

fn send(pipe: [i32; 2], byte: u8) {
    // SAFETY: writes one byte that exists.
    assert_eq!(unsafe { syscall(1, pipe[1] as i64, &raw const byte, 1i64) }, 1);
}

fn receive(pipe: [i32; 2]) -> u8 {
    let mut byte = 0u8;
    // SAFETY: reads into one byte that exists.
    assert_eq!(unsafe { syscall(0, pipe[0] as i64, &raw mut byte, 1i64) }, 1);
    byte
}

fn intrude(shared: &Shared) {
    loop {
        match receive(shared.pipes[0]) {
            0 => *shared.balance.lock().unwrap() -= 7,
            1 => *shared.hits.lock().unwrap() += 1,
            2 => _ = shared.calls.fetch_add(1, SeqCst),
            3 => shared.other.lock().unwrap()[1] = 1,
            user => _ = shared.users.write().unwrap().insert(user, 1),
        }
        send(shared.pipes[1], 0);
    }
}

fn step_aside(shared: &Shared, intrusion: u8) {
    send(shared.pipes[0], intrusion);
    receive(shared.pipes[1]);
}

fn data_check_then_act(shared: &Shared, amount: u64) {
    if *shared.balance.lock().unwrap() >= amount {
        step_aside(shared, 0);
        *shared.balance.lock().unwrap() -= amount;
    }
}

fn benign_checked_again(shared: &Shared, amount: u64) {
    if *shared.balance.lock().unwrap() >= amount {
        step_aside(shared, 0);
        let mut balance = shared.balance.lock().unwrap();
        if *balance >= amount {
            *balance -= amount;
        }
    }
}

fn benign_tally(shared: &Shared) {
    *shared.hits.lock().unwrap() += 1;
    step_aside(shared, 1);
    *shared.hits.lock().unwrap() += 2;
}

fn benign_atomic_tally(shared: &Shared) {
    shared.calls.fetch_add(1, SeqCst);
    step_aside(shared, 2);
    shared.calls.fetch_add(1, SeqCst);
}

fn data_load_then_store(shared: &Shared) {
    let seen = shared.calls.load(SeqCst);
    step_aside(shared, 2);
    shared.calls.store(seen + 1, SeqCst);
}

fn locks_no_shared_data(shared: &Shared) {
    shared.other.lock().unwrap()[0] = 1;
    step_aside(shared, 3);
    shared.other.lock().unwrap()[0] = 2;
}

fn data_contains_then_insert(shared: &Shared, user: u8) {
    if !shared.users.read().unwrap().contains_key(&user) {
        step_aside(shared, user);
        shared.users.write().unwrap().insert(user, 2);
    }
}

fn benign_found_again(shared: &Shared, user: u8) -> u64 {
    if let Some(id) = shared.users.read().unwrap().get(&user) {
        return *id;
    }
    step_aside(shared, user);
    let mut users = shared.users.write().unwrap();
    if let Some(id) = users.get(&user) {
        return *id;
    }
    users.insert(user, 2);
    2
}

fn benign_found_again_by_an_entry(shared: &Shared, user: u8) -> u64 {
    if let Some(id) = shared.users.read().unwrap().get(&user) {
        return *id;
    }
    step_aside(shared, user + 1);
    *shared.users.write().unwrap().entry(user).or_insert(2)
}

fn benign_found_again_in_a_new_table(shared: &Shared, user: u8) {
    if !shared.users.read().unwrap().contains_key(&user) {
        step_aside(shared, user + 1);
        let mut users = shared.users.write().unwrap();
        if !users.contains_key(&user) {
            users.insert(user, 2);
        }
    }
}

fn data_inserted_into_a_new_table(shared: &Shared, user: u8) {
    if !shared.users.read().unwrap().contains_key(&user) {
        step_aside(shared, user);
        shared.users.write().unwrap().insert(user, 2);
    }
}

fn data_taken_to_be_there_still(shared: &Shared, user: u8) -> u64 {
    if !shared.users.read().unwrap().contains_key(&user) {
        return 0;
    }
    step_aside(shared, user + 1);
    shared.users.read().unwrap().get(&user).copied().unwrap()
}

/// Makes a table of `count` users. It has no memory before the first, and grows at the fourth.
fn reset(shared: &Shared, count: u8) {
    *shared.users.write().unwrap() = (100..100 + count).map(|user| (user, 0)).collect();
}

fn main() {
    let mut pipes = [[0; 2]; 2];
    for ends in &mut pipes {
        // SAFETY: there is room for both ends.
        assert_eq!(unsafe { pipe(ends.as_mut_ptr()) }, 0);
    }
    let shared: &Shared = Box::leak(Box::new(Shared {
        balance: Mutex::new(100),
        hits: Mutex::default(),
        other: Mutex::default(),
        calls: AtomicUsize::new(0),
        users: RwLock::new(HashMap::with_capacity(64)),
        pipes,
    }));
    std::thread::spawn(|| intrude(shared));
    let amount = std::env::args().count() as u64;
    data_check_then_act(shared, amount);
    benign_checked_again(shared, amount);
    benign_tally(shared);
    benign_atomic_tally(shared);
    data_load_then_store(shared);
    locks_no_shared_data(shared);
    data_contains_then_insert(shared, 10);
    std::hint::black_box(benign_found_again(shared, 11));
    std::hint::black_box(data_taken_to_be_there_still(shared, 11));
    for count in [0, 1, 2] {
        reset(shared, count);
        std::hint::black_box(benign_found_again_by_an_entry(shared, 20));
    }
    reset(shared, 0);
    benign_found_again_in_a_new_table(shared, 30);
    reset(shared, 0);
    data_inserted_into_a_new_table(shared, 40);
}

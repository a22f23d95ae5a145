//! A worker panics if a booking is lost, and `main` passes that on. An earlier panic is caught.

use std::sync::Mutex;
use std::time::Duration;
use std::{panic, thread};

static SEATS: Mutex<u32> = Mutex::new(10);

fn book() {
    let left = *SEATS.lock().unwrap();
    *SEATS.lock().unwrap() = left - 1;
}

fn audit() {
    assert_eq!(*SEATS.lock().unwrap(), 8);
}

fn main() {
    assert!(panic::catch_unwind(|| panic!("expected")).is_err());
    // The rival is late, so that only a pause in `book` lets it in.
    let rival = thread::spawn(|| {
        thread::sleep(Duration::from_millis(2));
        *SEATS.lock().unwrap() -= 1;
    });
    book();
    rival.join().unwrap();
    thread::spawn(audit).join().unwrap();
}

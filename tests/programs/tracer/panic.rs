//! A panic through a transaction, and a mutex that the tracer cannot see.

use std::hint::black_box;
use std::sync::Mutex;

static mut LOCK: [u64; 5] = [0; 5];
static FUTEX: Mutex<u32> = Mutex::new(0);

unsafe extern "C" {
    fn pthread_mutex_lock(mutex: *mut [u64; 5]) -> i32;
    fn pthread_mutex_unlock(mutex: *mut [u64; 5]) -> i32;
}

#[inline(never)]
fn touch() {
    // SAFETY: zeroes are glibc's initial state of a mutex.
    unsafe {
        pthread_mutex_lock(&raw mut LOCK);
        pthread_mutex_unlock(&raw mut LOCK);
    }
}

#[inline(never)]
fn touch_again() {
    let room = std::mem::MaybeUninit::<[u8; 3000]>::uninit();
    let (done, wait) = std::sync::mpsc::channel();
    std::thread::spawn(move || done.send(touch()));
    wait.recv().unwrap();
    touch();
    black_box(&room);
}

#[inline(never)]
fn ok_panics() {
    touch();
    assert!(black_box(false));
}

#[inline(never)]
fn bug_catches_a_panic() {
    std::panic::catch_unwind(ok_panics).unwrap_err();
    touch_again();
    black_box(());
}

#[inline(never)]
fn unseen() {
    *FUTEX.lock().unwrap() += 1;
}

fn main() {
    std::panic::catch_unwind(ok_panics).unwrap_err();
    touch_again();
    bug_catches_a_panic();
    unseen();
}

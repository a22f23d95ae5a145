//! A lost update on a global `Mutex` whose data is larger than its futex word.

use std::io::{Read, Write};
use std::sync::Mutex;

static TOTALS: Mutex<[u64; 4]> = Mutex::new([0; 4]);

#[inline(never)]
fn add(pause: &dyn Fn()) {
    let total = TOTALS.lock().unwrap()[3];
    pause();
    TOTALS.lock().unwrap()[3] = total + 1;
}

/// Takes the lock as often, and only reads.
#[inline(never)]
fn look(pause: &dyn Fn()) {
    std::hint::black_box(TOTALS.lock().unwrap()[3]);
    pause();
    std::hint::black_box(TOTALS.lock().unwrap()[3]);
}

fn main() {
    for case in [add, look] {
        let [(paused, pause), (resumed, resume)] = [(); 2].map(|()| std::io::pipe().unwrap());
        let thread = std::thread::spawn(move || {
            (&paused).read_exact(&mut [0]).unwrap();
            case(&|| ());
            (&resume).write_all(&[0]).unwrap();
        });
        case(&|| {
            (&pause).write_all(&[0]).unwrap();
            (&resumed).read_exact(&mut [0]).unwrap();
        });
        thread.join().unwrap();
    }
}

//! What `/proc` says of a target. Its main thread may have exited, so questions go to a live one.

use std::os::unix::fs::FileExt;

use procfs::process::{Process, StatFlags};

use super::kernel::Anchor;

/// The threads that still have their memory, oldest first.
pub fn live_threads(pid: i32) -> Vec<i32> {
    let tasks = Process::new(pid).and_then(|process| process.tasks());
    let tids = tasks.into_iter().flatten().flatten().map(|task| task.tid);
    tids.filter(|&tid| is_alive(Anchor { pid, tid })).collect()
}

pub fn is_alive(Anchor { pid, tid }: Anchor) -> bool {
    let stat = Process::new(pid).and_then(|process| process.task_from_tid(tid)?.stat());
    stat.is_ok_and(|stat| stat.flags & StatFlags::PF_EXITING.bits() == 0)
}

/// The main thread, or else the oldest, which is likeliest to stay. `None` once all have exited.
pub fn anchor(pid: i32) -> Option<Anchor> {
    let main = Anchor { pid, tid: pid };
    let oldest = || {
        Some(Anchor {
            pid,
            tid: *live_threads(pid).first()?,
        })
    };
    is_alive(main).then_some(main).or_else(oldest)
}

/// Differs after an `exec`, unless it leaves everything at the same addresses.
pub fn auxiliary_vector(anchor: Anchor) -> Vec<u8> {
    std::fs::read(format!("/proc/{}/auxv", anchor.tid)).unwrap_or_default()
}

/// The address of the executable's first instruction.
pub fn entry_point(auxiliary_vector: &[u8]) -> Option<u64> {
    let words: Vec<_> = auxiliary_vector
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u64::from_ne_bytes)
        .collect();
    words
        .chunks_exact(2)
        .find(|pair| pair[0] == libc::AT_ENTRY)
        .map(|pair| pair[1])
}

pub fn read_byte(anchor: Anchor, address: u64) -> Option<u8> {
    let (memory, mut byte) = (
        std::fs::File::open(format!("/proc/{}/mem", anchor.tid)).ok()?,
        [0],
    );
    memory
        .read_exact_at(&mut byte, address)
        .ok()
        .map(|()| byte[0])
}

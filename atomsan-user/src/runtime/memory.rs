//! Our mapping of a process's channel, held for one session.

use std::fs::File;
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use atomsan_common::channel::{Channel, MAGIC, MEMFD_NAME};
use memmap2::MmapRaw;
use rustix::thread::futex;

pub(super) struct Memory {
    map: MmapRaw,
    /// The thread that locked the host mutex must be the one to unlock it.
    _this_thread: PhantomData<*const ()>,
}

impl Memory {
    /// Becomes the host of the channel in `memfd`.
    pub fn claim(memfd: &File) -> Result<Self> {
        const OTHER_RELEASE: &str =
            "it was linked by another release of atomsan; link it again with this `atomsan cc`";
        let map = MmapRaw::map_raw(memfd).context("cannot map its shared memory")?;
        ensure!(map.len() >= size_of::<Channel>(), OTHER_RELEASE);
        let header = &channel(&map).header;
        ensure!(header.magic.load(Acquire) == MAGIC, OTHER_RELEASE);
        let mutex = header.host.as_ptr().cast_mut().cast();
        // SAFETY: the runtime made a robust, process-shared mutex there before it set the magic.
        match unsafe { libc::pthread_mutex_trylock(mutex) } {
            0 => {}
            // SAFETY: we hold the mutex, which a host that was killed left behind.
            libc::EOWNERDEAD => _ = unsafe { libc::pthread_mutex_consistent(mutex) },
            _ => bail!("another atomsan is checking it already; stop that one first"),
        }
        header.session.store(0, Release);
        Ok(Self {
            map,
            _this_thread: PhantomData,
        })
    }

    /// Sleeps until the ring has a message that cannot wait, or for `timeout`.
    pub fn wait(&self, timeout: Duration) {
        let empty = self.ring.consumed.load(Acquire);
        let timeout = timeout.try_into().ok();
        // Every reason to return is a reason to look at the ring.
        let _ = futex::wait(
            &self.ring.written,
            futex::Flags::empty(),
            empty,
            timeout.as_ref(),
        );
    }

    /// Lets the process go on, or makes it exit.
    pub fn answer(&self, exit_status: Option<u8>) {
        self.ring.answer(exit_status);
        let _ = futex::wake(&self.ring.answered, futex::Flags::empty(), i32::MAX as u32);
    }
}

fn channel(map: &MmapRaw) -> &Channel {
    // SAFETY: the mapping is page-aligned and, as `claim` checks, large enough. A channel is all
    // atomics, so any contents are valid and the other process may change them at any time.
    unsafe { &*map.as_ptr().cast() }
}

impl Deref for Memory {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        channel(&self.map)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.header.session.store(0, Release);
        // SAFETY: this thread locked the mutex in `claim`.
        unsafe { libc::pthread_mutex_unlock(self.header.host.as_ptr().cast_mut().cast()) };
    }
}

/// What `/proc` calls a channel.
fn shown_name() -> String {
    format!("/memfd:{} (deleted)", MEMFD_NAME.to_string_lossy())
}

/// Whether a process has atomsan's runtime.
pub(super) fn is_mapped_by(pid: u32) -> bool {
    let maps = std::fs::read(format!("/proc/{pid}/maps")).unwrap_or_default();
    memchr::memmem::find(&maps, shown_name().as_bytes()).is_some()
}

/// The channel of a running process, if it has one that we may open.
pub(super) fn find(pid: u32) -> Option<File> {
    let name = PathBuf::from(shown_name());
    // A main thread that has exited shows no files. A daemon may have closed all of its files,
    // and then only root can reach the channel, through its mapping.
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))
        .ok()?
        .flatten()
        .take(2);
    let directories = threads.flat_map(|thread| {
        ["fd", "map_files"].map(|kind| PathBuf::from("/proc").join(thread.file_name()).join(kind))
    });
    let links = directories
        .filter_map(|directory| directory.read_dir().ok())
        .flatten()
        .flatten();
    links
        .filter(|link| link.path().read_link().is_ok_and(|target| target == name))
        .find_map(|link| {
            File::options()
                .read(true)
                .write(true)
                .open(link.path())
                .ok()
        })
}

//! The runtime's end of the channel. The protocol is described in `atomsan_common::channel`.

mod handshake;

use core::mem::ManuallyDrop;
use core::ptr;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{Channel, MAGIC, MEMFD_NAME, Message, REVISION, Ring};
use rustix::fd::{AsFd, OwnedFd};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::process::Resource;
use rustix::{fs, io};
use smallvec::SmallVec;

use self::handshake::{NoSession, Rendezvous};
pub use self::handshake::{environment, fail_if_expected};
use crate::sys;
use crate::sys::lock::Mutex;

/// A dormant runtime keeps its descriptor above those that programs count on being free.
const LOWEST_DESCRIPTOR: i32 = 200;
const POLL_MICROS: u64 = 1000;

pub struct Link {
    pub channel: &'static Channel,
    rendezvous: Rendezvous,
    /// The program may close it and reuse the number, so it is never dropped unchecked.
    memfd: Option<ManuallyDrop<OwnedFd>>,
    inode: u64,
    writing: Mutex<()>,
}

impl Link {
    /// A forked child passes its parent's link, to let go of it and to reach the same host.
    pub fn open(parent: Option<&Self>) -> Option<Self> {
        if let Some(parent) = parent {
            parent.close_inherited();
        }
        let size = size_of::<Channel>();
        // Growing a file past this limit would kill the program with SIGXFSZ.
        if rustix::process::getrlimit(Resource::Fsize)
            .current
            .is_some_and(|limit| limit < size as u64)
        {
            return None;
        }
        let memfd = fs::memfd_create(MEMFD_NAME, fs::MemfdFlags::CLOEXEC).ok()?;
        let memfd = io::fcntl_dupfd_cloexec(&memfd, LOWEST_DESCRIPTOR).unwrap_or(memfd);
        fs::ftruncate(&memfd, size as u64).ok()?;
        // SAFETY: a new mapping of a zeroed file, never unmapped, and zeroes are a valid `Channel`.
        let channel = unsafe {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let start =
                mm::mmap(ptr::null_mut(), size, access, MapFlags::SHARED, &memfd, 0).ok()?;
            let _ = mm::madvise(start, size, Advice::LinuxDontDump);
            sys::memory::note_reserved(start.addr()..start.addr() + size);
            &*start.cast::<Channel>()
        };
        prepare_host_lock(channel);
        channel.header.revision.store(REVISION, Ordering::Relaxed);
        channel.header.magic.store(MAGIC, Ordering::Release);
        Some(Self {
            channel,
            rendezvous: parent.map_or_else(Rendezvous::from_environment, |parent| {
                parent.rendezvous.clone()
            }),
            inode: fs::fstat(&memfd).ok()?.st_ino,
            memfd: Some(ManuallyDrop::new(memfd)),
            writing: Mutex::default(),
        })
    }

    fn close_inherited(&self) {
        let Some(memfd) = &self.memfd else { return };
        let is_ours = |file: fs::Stat| {
            file.st_ino == self.inode && file.st_size as usize == size_of::<Channel>()
        };
        if fs::fstat(memfd.as_fd()).is_ok_and(is_ours) {
            // SAFETY: the descriptor is still the parent's channel, whose link the child never uses.
            drop(ManuallyDrop::into_inner(unsafe { ptr::read(memfd) }));
        }
    }

    /// Returns once the session has started, or at once if nobody asked for one.
    pub fn shake_hands(&mut self) -> Result<(), NoSession> {
        if let Some(memfd) = &self.memfd
            && self.rendezvous.shake_hands(memfd.as_fd(), self.channel)?
        {
            self.memfd.take().map(ManuallyDrop::into_inner);
        }
        Ok(())
    }

    /// With no `atomsan run` to notice, an unchecked program must not pass.
    pub fn fail_if_alone(&self, cause: NoSession) {
        if self.reports_itself() {
            cause.fail();
        }
    }

    /// Whether the process started its own host, so that its exit status carries the verdict.
    pub fn reports_itself(&self) -> bool {
        matches!(self.rendezvous, Rendezvous::Spawn(_))
    }

    pub fn tell(&self, session: u32, message: &Message<'_>) {
        let _writing = self.writing.lock();
        self.send(session, message);
    }

    pub fn ask(&self, session: u32, message: &Message<'_>) -> Option<u8> {
        let _writing = self.writing.lock();
        self.exchange(session, message)
            .filter(|status| *status != 0)
    }

    pub fn ask_for_value(&self, session: u32, message: &Message<'_>) -> Option<u64> {
        let _writing = self.writing.lock();
        self.exchange(session, message)?;
        Some(self.channel.ring.value.load(Ordering::Relaxed))
    }

    fn exchange(&self, session: u32, message: &Message<'_>) -> Option<u8> {
        let position = self.send(session, message)?;
        let ring = &self.channel.ring;
        let sleep = || {
            let answered = ring.answered.load(Ordering::Relaxed);
            if answered != position {
                sys::wait_on(&ring.answered, answered, POLL_MICROS);
            }
        };
        self.wait_for(session, || ring.answer_to(position), sleep)
    }

    fn send(&self, session: u32, message: &Message<'_>) -> Option<u32> {
        let mut words: SmallVec<[u64; 8]> = SmallVec::new();
        message.encode(&mut words);
        if words.len() > Ring::MAX_MESSAGE {
            self.channel.header.lost.fetch_add(1, Ordering::Relaxed);
            return None;
        }
        let ring = &self.channel.ring;
        let sleep = || {
            sys::wake_all(&ring.written);
            sys::sleep_micros(POLL_MICROS);
        };
        let position = self.wait_for(session, || ring.push(&words), sleep)?;
        if !matches!(message, Message::Event { .. } | Message::Thread { .. }) {
            sys::wake_all(&ring.written);
        }
        Some(position)
    }

    /// A host that has died or stopped ends the session: it must never hang the program.
    fn wait_for<T>(
        &self,
        session: u32,
        mut attempt: impl FnMut() -> Option<T>,
        sleep: impl Fn(),
    ) -> Option<T> {
        let header = &self.channel.header;
        let patience = u64::from(self.channel.settings.patience_ms.load(Ordering::Relaxed)) * 1000;
        let mut waited = 0;
        while header.session.load(Ordering::Acquire) == session {
            if let Some(result) = attempt() {
                return Some(result);
            }
            if !header.has_host() || (patience != 0 && waited > patience) {
                header.lost.fetch_add(1, Ordering::Relaxed);
                let _ = header.session.compare_exchange(
                    session,
                    0,
                    Ordering::Release,
                    Ordering::Relaxed,
                );
            }
            sleep();
            waited += POLL_MICROS;
        }
        // A host may answer and end the session before this thread wakes. Once another session
        // has started, the ring is no longer ours.
        (header.session.load(Ordering::Acquire) == 0)
            .then(attempt)
            .flatten()
    }
}

fn prepare_host_lock(channel: &Channel) {
    const _: () = assert!(size_of::<libc::pthread_mutex_t>() == 40);
    let mut attributes = core::mem::MaybeUninit::uninit();
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are initialised first, and the field has a mutex's size and alignment.
    unsafe {
        libc::pthread_mutexattr_init(attributes);
        libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED);
        libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST);
        libc::pthread_mutex_init(channel.header.host.as_ptr().cast_mut().cast(), attributes);
    }
}

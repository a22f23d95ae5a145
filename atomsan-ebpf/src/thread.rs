//! What is remembered about each traced thread.

use atomsan_common::probe::{Header, MAX_THREADS, STACK_BYTES, control, kind};
use aya_ebpf::helpers::{bpf_get_current_task, bpf_probe_read_kernel, generated};
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;

use crate::maps::{SETTINGS, count};
use crate::{read_user, ring};

#[map]
static THREADS: HashMap<u64, Thread> = HashMap::with_max_entries(MAX_THREADS, 0);

/// The address of a `task_struct`, which names a thread in every namespace.
#[derive(Clone, Copy)]
pub struct Task(pub u64);

#[repr(C)]
#[derive(Default)]
pub struct Thread {
    pub id: u64,
    /// Where the outermost probed call keeps its return address, or 0.
    guarded: u64,
    return_address: u64,
    /// The registers at that call's latest tail jump, or 0.
    tail_ip: u64,
    tail_bp: u64,
    /// The name that user space was last told.
    name: [u64; 2],
    /// The last one that it passed, which tells user space its process.
    pub gate: u32,
    padding: u32,
}

impl Task {
    #[inline(always)]
    pub fn current() -> Self {
        // SAFETY: the helper has no preconditions.
        Self(unsafe { bpf_get_current_task() })
    }

    #[inline(always)]
    pub fn thread(self) -> Option<&'static mut Thread> {
        // SAFETY: an entry is used only by its own thread, or by its parent before it starts.
        THREADS
            .get_ptr_mut(self.0)
            .map(|thread| unsafe { &mut *thread })
    }

    /// Fails if the table is full.
    #[inline(always)]
    pub fn adopt(self) -> Option<&'static mut Thread> {
        let thread = Thread {
            id: count(control::THREADS)?,
            ..Thread::default()
        };
        THREADS.insert(self.0, thread, 0).ok()?;
        self.thread()
    }

    #[inline(always)]
    pub fn forget(self) {
        let _ = THREADS.remove(self.0);
    }

    #[inline(always)]
    pub fn thread_pointer(self) -> u64 {
        let offset = SETTINGS.load().thread_pointer_offset;
        if offset == 0 {
            return 0;
        }
        // SAFETY: the helper checks the address.
        unsafe { bpf_probe_read_kernel((self.0 + offset) as *const u64) }.unwrap_or(0)
    }
}

impl Thread {
    #[inline(always)]
    pub fn header(&self, task: Task, kind: u16) -> Header {
        Header {
            thread: self.id,
            handle: task.thread_pointer(),
            gate: self.gate,
            kind,
            ..Header::default()
        }
    }

    /// `/proc` would not do for this, since a thread is often gone before its events are read.
    #[inline(always)]
    pub fn report_name(&mut self) -> Option<()> {
        let mut name = [0u64; 2];
        // SAFETY: the size is that of `name`, which the helper pads with zeros.
        unsafe { generated::bpf_get_current_comm(name.as_mut_ptr().cast(), 16) };
        if name[0] != self.name[0] || name[1] != self.name[1] {
            ring::send(&Header {
                thread: self.id,
                value: name[0],
                detail: name[1],
                gate: self.gate,
                kind: kind::NAME,
                ..Header::default()
            })?;
            self.name = name;
        }
        Some(())
    }

    #[inline(always)]
    pub fn enter(&mut self, slot: u64) {
        if self.guarded == 0
            && let Some(return_address) = read_user(slot)
        {
            self.guarded = slot;
            self.return_address = return_address;
            self.tail_ip = 0;
        }
    }

    #[inline(always)]
    pub fn tail_call(&mut self, jump: &Header) {
        if jump.sp == self.guarded {
            (self.tail_ip, self.tail_bp) = (jump.ip, jump.bp);
        }
    }

    /// The record to send before `event`, if that one's stack cannot reach a tail-called frame.
    #[inline(always)]
    pub fn recheck(&self, event: &Header) -> Option<Header> {
        let too_deep = self.guarded >= event.sp + STACK_BYTES as u64;
        (self.tail_ip != 0 && too_deep).then_some(Header {
            kind: kind::RECHECK,
            ip: self.tail_ip,
            sp: self.guarded,
            bp: self.tail_bp,
            ..*event
        })
    }

    #[inline(always)]
    pub fn leave(&mut self, slot: u64) {
        if slot == self.guarded {
            self.guarded = 0;
        }
    }

    /// Returns the guarded slot if its frame ended unseen, however deep the stack is now.
    #[inline(always)]
    pub fn check_guard(&mut self, sp: u64) -> u64 {
        let slot = self.guarded;
        let overwritten = || read_user(slot).is_some_and(|word| word != self.return_address);
        if slot == 0 || (sp <= slot && !overwritten()) {
            return 0;
        }
        self.guarded = 0;
        slot
    }
}

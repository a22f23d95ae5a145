//! The kernel's side of the tracer: loading the eBPF programs, placing probes, and switching them.
//!
//! Each probe belongs to a *gate*, an entry in an array that its program reads first. Closing the
//! gate silences its probes at once, whereas removing them can take the kernel seconds.

mod btf;
mod closer;
mod features;
mod requirements;
mod sys;

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, ensure};
use atomsan_common::probe::{MAX_GATES, Settings, control, gate};
use aya::maps::{Array, Map, MapData, RingBuf};
use aya::programs::{PerfEvent, RawTracePoint, UProbe};
use aya::{Ebpf, EbpfLoader};

pub use btf::thread_pointer_offset;
pub use closer::Closer;
pub use requirements::{check_privileges, check_proc, check_uprobes, held_capabilities, release};

const OBJECT: &[u8] = aya::include_bytes_aligned!("probes.bpf.o");
const DEFAULT_RING_BYTES: u64 = 64 << 20;
const RING_BYTES: std::ops::RangeInclusive<u64> = 4096..=1 << 30;

/// How probes are attached to a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Links {
    /// One perf event for each probe. Each takes a grace period to remove.
    Single,
    /// One `uprobe_multi` link for each module.
    Multi,
}

impl Links {
    /// Whether probes still report once their process's main thread has exited. The first call may
    /// take a grace period to find out.
    pub fn outlive_main(self) -> bool {
        self == Self::Multi && features::multi_links_outlive_main()
    }
}

/// A process and one of its live threads. The kernel ties a process's probes to such a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub pid: i32,
    pub tid: i32,
}

#[derive(Clone, Copy, Debug)]
pub struct Uprobe {
    pub file_offset: u64,
    pub cookie: u64,
}

/// Probes stay in their process until these are closed.
pub struct Placed {
    pub multi: Option<OwnedFd>,
    pub single: Vec<OwnedFd>,
}

/// What the eBPF programs write, for user space to read.
pub struct Output {
    pub ring: RingBuf<MapData>,
    pub log: aya_log::EbpfLogger<&'static dyn log::Log>,
}

pub struct Kernel {
    ebpf: Ebpf,
    /// The `site` program again, loaded for `uprobe_multi`.
    multi: Option<OwnedFd>,
    control: Array<MapData, u64>,
    gates: Array<MapData, u32>,
    gates_in_use: HashSet<u32>,
    last_gate: u32,
    pub sees_thread_pointers: bool,
}

#[repr(transparent)]
#[derive(Clone, Copy)]
struct PlainSettings(Settings);

// SAFETY: `Settings` is `repr(C)` and holds only `u64`s.
unsafe impl aya::Pod for PlainSettings {}

impl Kernel {
    pub fn load(buffer_size: Option<u64>) -> Result<(Self, Output)> {
        check_uprobes()?;
        check_privileges()?;
        check_proc()?;
        let loaded = Self::load_with(ring_bytes(buffer_size)?);
        let (kernel, output) = loaded.with_context(requirements::why_refused)?;
        if kernel.links() == Links::Single {
            requirements::check_uprobe_events("uprobe_multi is not available")?;
        }
        Ok((kernel, output))
    }

    fn load_with(ring_bytes: u64) -> Result<(Self, Output)> {
        let namespace = std::fs::metadata("/proc/self/ns/pid")?;
        let settings = Settings {
            thread_pointer_offset: thread_pointer_offset().unwrap_or(0),
            wake_at: ring_bytes / 4,
            namespace_device: namespace.dev(),
            namespace_inode: namespace.ino(),
        };
        let mut ebpf = EbpfLoader::new()
            .map_max_entries("EVENTS", ring_bytes as u32)
            .override_global("SETTINGS", &PlainSettings(settings), true)
            .load(OBJECT)?;
        load_programs(&mut ebpf)?;
        let multi = uses_multi_links()
            .then(|| load_for_multi(&ebpf))
            .transpose()?;
        let mut take = |name| ebpf.take_map(name).context("a map is missing");
        let (ring, control, gates) = (take("EVENTS")?, take("CONTROL")?, take("GATES")?);
        let output = Output {
            ring: ring.try_into()?,
            log: aya_log::EbpfLogger::init(&mut ebpf)?,
        };
        let kernel = Self {
            ebpf,
            multi,
            control: control.try_into()?,
            gates: gates.try_into()?,
            gates_in_use: HashSet::new(),
            last_gate: 0,
            sees_thread_pointers: settings.thread_pointer_offset != 0,
        };
        Ok((kernel, output))
    }

    pub fn links(&self) -> Links {
        self.multi.as_ref().map_or(Links::Single, |_| Links::Multi)
    }

    /// Places probes in one process.
    pub fn attach(&self, file: &File, probes: &[Uprobe], anchor: Anchor) -> io::Result<Placed> {
        // This reaches a file that was deleted, replaced, or is in another mount namespace.
        let path = std::ffi::CString::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        let main_lives = anchor.tid == anchor.pid;
        let program = self.multi.as_ref();
        if let Some(program) = program.filter(|_| main_lives) {
            return Ok(Placed {
                multi: Some(sys::multi_link(program, &path, probes, anchor.pid)?),
                single: Vec::new(),
            });
        }
        if program.is_some() {
            requirements::check_uprobe_events("the process's main thread has exited")?;
        }
        requirements::check_descriptors(probes.len())?;
        let multi = program
            .filter(|_| self.links().outlive_main())
            .map(|it| sys::multi_link(it, &path, probes, anchor.pid))
            .transpose()?;
        let single = closer::open_all(probes.iter().map(|probe| {
            let event = sys::uprobe_event(&path, probe, anchor.tid)?;
            match multi {
                // The multi link reports for every thread, but the kernel inserts its breakpoints
                // only through a live main thread. An event with no program inserts them instead.
                Some(_) => Ok(event),
                None => sys::event_link(self.program("site")?, &event, probe.cookie),
            }
        }))?;
        Ok(Placed { multi, single })
    }

    /// Watches up to eight aligned bytes in one thread and the threads that it creates.
    /// An error without an OS code already says how to fix it.
    pub fn watch(&self, tid: i32, address: u64, len: u64, cookie: u64) -> io::Result<OwnedFd> {
        sys::watchpoint_event(tid, address, len)
            .and_then(|event| sys::event_link(self.program("watch")?, &event, cookie))
            .map_err(requirements::explain_watch_error)
    }

    fn program(&self, name: &str) -> io::Result<std::os::fd::BorrowedFd<'_>> {
        let loaded = self
            .ebpf
            .program(name)
            .and_then(|program| program.fd().ok());
        Ok(loaded.ok_or(io::ErrorKind::NotFound)?.as_fd())
    }

    /// Allocates a gate, which starts closed. Numbers are handed out in rotation, so that a probe
    /// that is still being removed does not report through a gate that was reused.
    pub fn new_gate(&mut self) -> Result<u32> {
        let mut next = (self.last_gate + 1..MAX_GATES).chain(1..self.last_gate);
        let free = next.find(|&gate| self.gates_in_use.insert(gate));
        self.last_gate =
            free.with_context(|| format!("more than {MAX_GATES} modules to probe at once"))?;
        Ok(self.last_gate)
    }

    pub fn set_gate(&mut self, gate: u32, state: u32) -> Result<()> {
        if state == gate::CLOSED {
            self.gates_in_use.remove(&gate);
        }
        Ok(self.gates.set(gate, state, 0)?)
    }

    /// Lets probes pause threads, for no longer than the calling thread lives.
    pub fn allow_pauses(&mut self, allowed: bool) -> Result<()> {
        let tid = if allowed {
            rustix::thread::gettid().as_raw_pid()
        } else {
            0
        };
        Ok(self.control.set(control::FOLLOWER, tid as u64, 0)?)
    }

    /// Silences every probe at once, so that no event is seen without those that led to it.
    pub fn stop(&mut self) -> Result<()> {
        Ok(self.control.set(control::STOPPED, 1, 0)?)
    }

    /// Closes `gates` at one instant, as [`Self::stop`] does, while the others stay open.
    pub fn close_together(&mut self, gates: impl IntoIterator<Item = u32>) -> Result<()> {
        self.stop()?;
        gates
            .into_iter()
            .try_for_each(|it| self.set_gate(it, gate::CLOSED))?;
        Ok(self.control.set(control::STOPPED, 0, 0)?)
    }

    pub fn lost(&self) -> Result<u64> {
        Ok(self.control.get(&control::LOST, 0)?)
    }
}

/// The size of the ring for `--buffer-size`, which is rounded up to a power of two.
pub fn ring_bytes(buffer_size: Option<u64>) -> Result<u64> {
    let bytes = buffer_size.unwrap_or(DEFAULT_RING_BYTES);
    ensure!(
        bytes <= *RING_BYTES.end(),
        "--buffer-size can be at most 1G"
    );
    Ok(bytes.max(*RING_BYTES.start()).next_power_of_two())
}

fn load_programs(ebpf: &mut Ebpf) -> Result<()> {
    fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
    where
        &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
    {
        Ok(ebpf
            .program_mut(name)
            .context("a program is missing")?
            .try_into()?)
    }
    program::<UProbe>(ebpf, "site")?.load()?;
    program::<PerfEvent>(ebpf, "watch")?.load()?;
    let tracepoints: [(_, &[_]); 2] = [
        ("spawn", &["task_newtask"]),
        ("exit", &["sched_process_exit", "sched_process_exec"]),
    ];
    for (name, tracepoints) in tracepoints {
        let program = program::<RawTracePoint>(ebpf, name)?;
        program.load()?;
        for tracepoint in tracepoints {
            program.attach(tracepoint)?;
        }
    }
    Ok(())
}

/// `ATOMSAN_LINKS=single` chooses what older kernels use.
fn uses_multi_links() -> bool {
    let forbidden = std::env::var_os("ATOMSAN_LINKS").is_some_and(|links| links == "single");
    !forbidden && features::has_multi_links()
}

/// aya cannot load a program for `uprobe_multi`, so this links it to aya's maps and loads it.
fn load_for_multi(ebpf: &Ebpf) -> Result<OwnedFd> {
    let mut object = aya_obj::Object::parse(OBJECT)?;
    let definitions = std::mem::take(&mut object.maps);
    let maps = definitions.iter().filter_map(|(name, definition)| {
        let (Map::Array(map) | Map::PerCpuArray(map) | Map::HashMap(map) | Map::RingBuf(map)) =
            ebpf.map(name)?
        else {
            return None;
        };
        Some((name.as_str(), map.fd().as_fd().as_raw_fd(), definition))
    });
    let sections = object
        .functions
        .keys()
        .map(|&(section, _)| section)
        .collect();
    object.relocate_maps(maps, &sections)?;
    object.relocate_calls(&sections)?;
    let program = object
        .programs
        .get("site")
        .context("a program is missing")?;
    let code = &object.functions[&program.function_key()].instructions;
    Ok(sys::load_multi_program(code, &program.license)?)
}

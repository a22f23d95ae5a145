//! What one hit of a probe costs. That differs tenfold between machines, so atomsan probes itself.

use std::arch::naked_asm;
use std::fs::File;
use std::time::Instant;

use atomsan_common::probe::Cookie;
use procfs::process::Process;

use crate::tracer::context::Context;
use crate::tracer::kernel::{Anchor, Uprobe};

/// The measured probes have a closed gate. This is what reporting an event adds.
const REPORTING: f64 = 0.4e-6;
const CALLS: u32 = 100;
const ROUNDS: usize = 5;

/// In seconds.
pub struct HitCost {
    pub emulated: f64,
    pub stepped: f64,
}

// SAFETY: the body only returns, which keeps to the C calling convention.
#[unsafe(naked)]
extern "C" fn starts_emulated() {
    naked_asm!("nop", "ret")
}

// SAFETY: the body only returns, which keeps to the C calling convention.
#[unsafe(naked)]
extern "C" fn starts_stepped() {
    naked_asm!("ret")
}

impl HitCost {
    /// Falls back on a virtual machine's figures, which are the higher ones.
    pub fn measure(context: &mut Context) -> Self {
        Self::try_to_measure(context).unwrap_or(Self {
            emulated: 1.2e-6,
            stepped: 12e-6,
        })
    }

    fn try_to_measure(context: &mut Context) -> Option<Self> {
        let functions: [extern "C" fn(); 2] = [starts_emulated, starts_stepped];
        let (myself, file) = (Process::myself().ok()?, File::open("/proc/self/exe").ok()?);
        let (maps, gate) = (myself.maps().ok()?, context.kernel.new_gate().ok()?);
        let probe = |function: extern "C" fn()| {
            let address = function as usize as u64;
            let map = maps
                .iter()
                .find(|it| (it.address.0..it.address.1).contains(&address))?;
            let cookie = Cookie {
                gate,
                ..Cookie::default()
            }
            .pack();
            Some(Uprobe {
                file_offset: address - map.address.0 + map.offset,
                cookie,
            })
        };
        let probes = [probe(functions[0])?, probe(functions[1])?];
        let anchor = Anchor {
            pid: myself.pid,
            tid: myself.pid,
        };
        let placed = context.kernel.attach(&file, &probes, anchor).ok()?;
        let [emulated, stepped] = functions.map(|function| {
            let round = |_| {
                let start = Instant::now();
                (0..CALLS).for_each(|_| std::hint::black_box(function)());
                start.elapsed().as_secs_f64() / f64::from(CALLS)
            };
            (0..ROUNDS).map(round).fold(f64::MAX, f64::min) + REPORTING
        });
        context
            .closer
            .close(placed.multi.into_iter().chain(placed.single));
        Some(Self { emulated, stepped })
    }
}

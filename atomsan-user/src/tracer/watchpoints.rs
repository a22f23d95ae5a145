//! Fitting the watched variables into the debug registers of every thread.

use std::collections::HashSet;
use std::ops::Range;
use std::os::fd::OwnedFd;

use anyhow::{Context as _, Result, ensure};

use super::context::Context;
use super::kernel::Kernel;
use super::threads::live_threads;
use super::x86::DEBUG_REGISTERS;
use crate::symbols::{Loaded, Module};

const WIDEST: u64 = 8;
/// A new thread inherits its parent's watchpoints, so a few passes reach every thread.
const PASSES: usize = 4;

/// The names and addresses to watch. Registers are few, so a namesake in the C library gets none,
/// and nor does a library's variable that the dynamic linker has moved into the executable.
pub fn variables(context: &mut Context, modules: &[Loaded]) -> Vec<(String, Range<u64>)> {
    let mut found = Vec::new();
    for loaded in modules {
        for variable in &context.resolve(&loaded.module).watches {
            let rank = match &loaded.module {
                module if is_copy(module, variable.range.start) => Rank::Copy,
                module if module.is_toolchain_library() => Rank::System,
                _ => Rank::Own,
            };
            found.push((
                rank,
                (variable.name.clone(), loaded.addresses(&variable.range)),
            ));
        }
    }
    let is_outranked = |rank, name| found.iter().any(|it| it.0 > rank && it.1.0 == name);
    let kept = found
        .iter()
        .filter(|(rank, (name, _))| !is_outranked(*rank, name.as_str()));
    kept.map(|(_, variable)| variable.clone()).collect()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    System,
    Own,
    Copy,
}

/// A copy relocation fills the variable at `vaddr` from a symbol of the same name.
fn is_copy(module: &Module, vaddr: u64) -> bool {
    let global = module.globals().iter().find(|it| it.range.contains(&vaddr));
    global.is_some_and(|it| {
        module
            .import_slots()
            .contains(&(it.range.start, it.name.symbol()))
    })
}

/// The registers that these variables take.
pub fn registers(variables: &[(String, Range<u64>)]) -> Result<Vec<Range<u64>>> {
    let needed: Vec<_> = variables
        .iter()
        .flat_map(|(_, range)| pieces(range).take(DEBUG_REGISTERS + 1))
        .collect();
    let describe = |(name, range): &(String, Range<u64>)| {
        format!("`{name}` ({} bytes)", range.end - range.start)
    };
    ensure!(
        needed.len() <= DEBUG_REGISTERS,
        "cannot watch {}: the processor has only four debug registers, each for up to {WIDEST} aligned bytes\n\
         Watch at most {DEBUG_REGISTERS} words, or single fields (--watch var.field), or rebuild with `atomsan cc` to see all memory",
        variables
            .iter()
            .map(describe)
            .collect::<Vec<_>>()
            .join(", ")
    );
    Ok(needed)
}

/// Each is a power of two in size, and aligned to it.
fn pieces(range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let mut rest = range.clone();
    std::iter::from_fn(move || {
        let fits = 1 << rest.end.checked_sub(rest.start)?.checked_ilog2()?;
        let aligned = 1 << (rest.start | WIDEST).trailing_zeros();
        let start = rest.start;
        rest.start += u64::min(fits, aligned);
        Some(start..rest.start)
    })
}

pub fn set(
    kernel: &Kernel,
    pid: i32,
    registers: &[Range<u64>],
    cookie: u64,
) -> Result<Vec<OwnedFd>> {
    let (mut links, mut done) = (Vec::new(), HashSet::new());
    for pass in 0..PASSES {
        for tid in live_threads(pid)
            .into_iter()
            .filter(|&tid| done.insert(tid))
        {
            for range in registers {
                match kernel.watch(tid, range.start, range.end - range.start, cookie) {
                    Ok(link) => links.push(link),
                    Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
                    Err(error) if error.raw_os_error() == Some(libc::ENOSPC) && pass > 0 => {}
                    Err(error) if error.raw_os_error().is_none() => return Err(error.into()),
                    Err(error) => {
                        return Err(error).context(
                            "cannot set a hardware watchpoint: a debugger may be using the debug \
                             registers, or this virtual machine has none",
                        );
                    }
                }
            }
        }
    }
    Ok(links)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_are_aligned_and_cover_exactly_the_variable() {
        assert_eq!(Vec::from_iter(pieces(&(16..32))), [16..24, 24..32]);
        assert_eq!(
            Vec::from_iter(pieces(&(3..13))),
            [3..4, 4..8, 8..12, 12..13]
        );
        assert_eq!(pieces(&(8..8)).count(), 0);
    }

    #[test]
    fn a_huge_variable_is_refused_at_once() {
        let error = registers(&[("table".into(), 0..1 << 40)]).unwrap_err();
        assert!(error.to_string().contains("`table`"));
    }
}

//! Names for objects on a stack or the heap, such as `cart->lock`.
//!
//! An event has an address and a call stack, but no registers. So the name comes from the code: the
//! address that the innermost frame passed to the hook or the lock function is expressed in terms of
//! that frame's arguments, then in its caller's, and so on outwards. In each frame of the user's it
//! is compared with where the variables are. Whatever cannot be followed has no name.

mod callees;
mod flow;
mod machine;
mod path;
mod registry;
mod scope;
mod value;
mod variables;

use std::collections::HashMap;
use std::sync::Arc;

use atomsan_common::model::is_allocator;

use self::callees::{Callee, pieces};
use self::flow::{Call, Caller, Flow, Flows};
use self::machine::{ARGUMENTS, Origins, RAX};
use self::path::Candidate;
pub use self::registry::ObjectNames;
use self::scope::Frame;
use self::value::Value;
use super::{AddressSpace, Module, decode, is_library_function};

/// How many functions may be missing between two frames of a stack, and how many are searched.
const MAX_MISSING: usize = 5;
const MAX_SEARCHED: usize = 64;
/// How many instructions after an allocation its result is looked for in a variable.
const MAX_UNTIL_ASSIGNED: usize = 12;
const CACHED_NAMES: usize = 1 << 14;

/// What has been worked out about one module.
pub(super) struct Analysis {
    flows: Flows,
    /// By the vaddrs of a stack and, for an allocation, the offset in its block. A recording asks
    /// for the name of every address.
    names: HashMap<(Vec<u64>, Option<u64>), Option<String>>,
}

impl Analysis {
    pub(super) fn new(module: &Module) -> Self {
        Self {
            flows: Flows::new(module),
            names: HashMap::new(),
        }
    }
}

/// One call on the way to an event.
#[derive(Clone)]
struct Link<'a> {
    module: &'a Module,
    flow: Arc<Flow>,
    call: Call,
}

impl AddressSpace {
    /// What the user's code calls the object of the event with these return addresses.
    pub fn name_operand(&self, stack: &[u64]) -> Option<String> {
        self.cached(stack, None, || {
            let links = self.links(stack, |callee| callee.operand().is_some());
            name_operand(&links)
        })
    }

    /// What the code that allocated a block, with these return addresses, calls the byte at `offset`.
    pub fn name_in_block(&self, stack: &[u64], offset: u64) -> Option<String> {
        self.cached(stack, Some(offset), || {
            let links = self.links(stack, |callee| is_allocator(&callee.symbol));
            name_in_block(&links, offset)
        })
    }

    fn cached(
        &self,
        stack: &[u64],
        offset: Option<u64>,
        find: impl FnOnce() -> Option<String>,
    ) -> Option<String> {
        let modules = stack.iter().filter_map(|&address| self.module_at(address));
        let mut modules = modules.filter(|it| !it.module.is_toolchain_library());
        let loaded = modules.find(|it| it.module.has_debug_info())?;
        let key = (stack.iter().map(|&it| loaded.vaddr(it)).collect(), offset);
        if let Some(known) = loaded.module.analyse(|it| it.names.get(&key).cloned()) {
            return known;
        }
        let name = find();
        loaded.module.analyse(|analysis| {
            if analysis.names.len() == CACHED_NAMES {
                analysis.names.clear();
            }
            analysis.names.insert(key, name.clone());
        });
        name
    }

    /// The calls from one that `is_first` accepts outwards, as far as the code confirms that each
    /// leads to the one before. This restores the frames that tail calls and the runtime leave out.
    fn links(&self, stack: &[u64], is_first: fn(&Callee) -> bool) -> Vec<Link<'_>> {
        let mut links: Vec<Link> = Vec::new();
        for &address in stack {
            let Some(link) = self.link(address) else {
                break;
            };
            let mut search = Search {
                is_goal: &|outer: &Link| match links.last() {
                    Some(inner) => outer.calls(inner),
                    None => is_first(&outer.call.callee),
                },
                only_jumps: links.is_empty(),
                budget: MAX_SEARCHED,
            };
            let mut ways = search.ways(link, MAX_MISSING);
            match ways.pop() {
                Some(way) if ways.is_empty() && search.budget > 0 => links.extend(way),
                _ => break,
            }
        }
        links
    }

    fn link(&self, return_address: u64) -> Option<Link<'_>> {
        let loaded = self.module_at(return_address.wrapping_sub(1))?;
        let (module, end) = (&*loaded.module, loaded.vaddr(return_address));
        let flow = module.analyse(|it| it.flows.flow(module, end.wrapping_sub(1)))?;
        let call = flow.calls.range(..end).next_back()?.1.clone();
        (call.end == end).then_some(Link { module, flow, call })
    }
}

impl Link<'_> {
    /// Whether it calls the function that `inner` is in.
    fn calls(&self, inner: &Link) -> bool {
        let Callee { entry, symbol } = &self.call.callee;
        if std::ptr::eq(self.module, inner.module) {
            let pieces = pieces(inner.module, inner.call.vaddr);
            return pieces.is_some_and(|pieces| Some(pieces[0].start) == *entry);
        }
        let function = inner.module.function_at(inner.call.vaddr);
        function.is_some_and(|it| it.names.iter().any(|name| name.symbol() == symbol))
    }
}

/// For the calls that are missing from a stack.
struct Search<'a> {
    is_goal: &'a dyn Fn(&Link) -> bool,
    only_jumps: bool,
    budget: usize,
}

impl Search<'_> {
    /// Each way from `link` to the goal, innermost call first.
    fn ways<'a>(&mut self, link: Link<'a>, depth: usize) -> Vec<Vec<Link<'a>>> {
        if (self.is_goal)(&link) {
            return vec![vec![link]];
        }
        let (module, callee) = (link.module, &link.call.callee);
        let is_open = depth > 0 && self.budget > 0 && !callee.keeps_pointers();
        let Some(entry) = callee.entry.filter(|_| is_open) else {
            return Vec::new();
        };
        self.budget -= 1;
        let Some(flow) = module.analyse(|it| it.flows.flow(module, entry)) else {
            return Vec::new();
        };
        let function = module.function_at(entry);
        let may_hide_calls =
            !self.only_jumps && function.is_some_and(|it| is_library_function(it.name()));
        let mut ways = Vec::new();
        for call in flow
            .calls
            .values()
            .filter(|it| it.is_jump || may_hide_calls)
        {
            let (flow, call) = (flow.clone(), call.clone());
            ways.extend(self.ways(Link { module, flow, call }, depth - 1));
        }
        ways.iter_mut().for_each(|way| way.push(link.clone()));
        ways
    }
}

fn name_operand(links: &[Link]) -> Option<String> {
    let operand = links.first()?.call.callee.operand()?;
    let mut address = Value::from(value::Term::Entry(ARGUMENTS[operand.argument]));
    let (mut loaded, mut best) = (Origins::new(), None::<Candidate>);
    for Link { module, flow, call } in links {
        let mut origins = flow.origins().clone();
        let found = module.analyse(|Analysis { flows, .. }| {
            let mut state = flows.state_at(module, flow, call.vaddr)?;
            let mut caller = Caller {
                vaddr: call.vaddr,
                state: &mut state,
                origins: &mut origins,
            };
            address = caller.translate(address, &loaded);
            let frame = Frame {
                module,
                flow,
                vaddr: call.vaddr,
                state: &state,
                origins: &origins,
            };
            Some(frame.name(flows, address, operand.width))
        });
        let Some(found) = found else {
            break;
        };
        best = Candidate::choose(best, found);
        loaded = origins;
    }
    Some(best?.name)
}

fn name_in_block(links: &[Link], offset: u64) -> Option<String> {
    let mut best = None::<Candidate>;
    for Link { module, flow, call } in links.iter().filter(|link| !link.call.is_jump) {
        let is_passed_on = module.analyse(|Analysis { flows, .. }| {
            let block = flows.state_at(module, flow, call.end)?.registers[RAX];
            let following = decode(module, call.end..u64::MAX).take(MAX_UNTIL_ASSIGNED);
            let found = following.into_iter().find_map(|it| {
                let frame = Frame {
                    module,
                    flow,
                    vaddr: it.ip(),
                    state: &flows.state_at(module, flow, it.ip())?,
                    origins: flow.origins(),
                };
                frame.name(flows, block.offset(offset as i64), 1)
            });
            best = Candidate::choose(best.take(), found);
            (flow.returned() == Some(block)).then_some(())
        });
        if is_passed_on.is_none() {
            break;
        }
    }
    Some(best?.name)
}

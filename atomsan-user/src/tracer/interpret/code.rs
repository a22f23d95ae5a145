//! Questions about the code of one process. Each is answered once.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::symbols::{AddressSpace, Loaded, Module};
use crate::tracer::plan::library;
use crate::tracer::x86::{self, Access, BranchTarget, Imports};

/// Where a tail call went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Callee {
    pub address: Option<u64>,
    /// A function of the C library or its kin that is not known to call back into the program.
    pub system: bool,
}

#[derive(Default)]
pub struct Code {
    space: AddressSpace,
    /// By the module's address in our memory, which `space` keeps alive.
    imports: HashMap<usize, Imports>,
    functions: HashMap<u64, Option<u64>>,
    call_targets: HashMap<u64, Option<u64>>,
    /// By the jump, and the address that it was seen to go to.
    callees: HashMap<(u64, u64), Callee>,
    accesses: HashMap<u64, Option<Access>>,
}

impl Code {
    pub fn new(space: AddressSpace) -> Self {
        Self {
            space,
            ..Self::default()
        }
    }

    pub fn space(&self) -> &AddressSpace {
        &self.space
    }

    pub fn same_function(&mut self, a: u64, b: u64) -> bool {
        self.function(a)
            .is_some_and(|function| self.function(b) == Some(function))
    }

    /// The entry of the function around `address`.
    pub fn function(&mut self, address: u64) -> Option<u64> {
        *self.functions.entry(address).or_insert_with(|| {
            let loaded = self.space.module_at(address)?;
            let (module, vaddr) = (&loaded.module, loaded.vaddr(address));
            let named = module.function_at(vaddr).map(|function| function.entry());
            Some(loaded.address(named.or_else(|| Some(module.unwind_range(vaddr)?.start))?))
        })
    }

    /// What the call that returns to `address` calls, unless it goes through a pointer.
    pub fn call_target(&mut self, address: u64) -> Option<u64> {
        if let Some(&known) = self.call_targets.get(&address) {
            return known;
        }
        let target = self.space.module_at(address).cloned().and_then(|loaded| {
            let imports = self.imports_of(&loaded.module);
            let target = x86::call_before(&loaded.module, imports, loaded.vaddr(address))?;
            self.resolve(&loaded, &target)
        });
        self.call_targets.insert(address, target);
        target
    }

    /// The jumps out of the function at `entry`, each with where it goes.
    pub fn tail_calls(&mut self, entry: u64) -> Option<Vec<(u64, u64)>> {
        let loaded = self.space.module_at(entry)?.clone();
        let body = x86::code_range(&loaded.module, loaded.vaddr(entry))?;
        let references: Vec<_> =
            x86::references(&loaded.module, self.imports_of(&loaded.module), &body).collect();
        let jumps = references.iter().filter(|reference| !reference.is_call);
        let resolve = |jump: &x86::Reference| {
            Some((
                loaded.address(jump.vaddr),
                self.resolve(&loaded, &jump.target)?,
            ))
        };
        Some(jumps.filter_map(resolve).collect())
    }

    /// `seen` stands in for a target that the jump at `from` does not name.
    pub fn callee(&mut self, from: u64, target: Option<&BranchTarget>, seen: u64) -> Callee {
        let key = (from, if target.is_some() { 0 } else { seen });
        if let Some(&known) = self.callees.get(&key) {
            return known;
        }
        let address = match target {
            Some(target) => self
                .space
                .module_at(from)
                .and_then(|it| self.resolve(it, target)),
            None => Some(seen),
        };
        let home = address.and_then(|address| self.space.module_at(address));
        let system = home.map_or(target.is_some(), |it| it.module.is_toolchain_library())
            && !matches!(target, Some(BranchTarget::Import(symbol)) if library::calls_back(symbol));
        self.callees.insert(key, Callee { address, system });
        Callee { address, system }
    }

    /// Whether a function that returns to `address` is a signal handler.
    pub fn returns_from_signal(&self, address: u64) -> bool {
        let loaded = self.space.module_at(address);
        loaded.is_some_and(|it| x86::is_signal_return(&it.module, it.vaddr(address)))
    }

    /// The access of the instruction that ends at `address`, with `exact` as addresses.
    pub fn access_before(&mut self, address: u64) -> Option<Access> {
        let find = || locate(&self.space, address, x86::access_before);
        self.accesses.entry(address).or_insert_with(find).clone()
    }

    pub fn access_at(&self, address: u64) -> Option<Access> {
        locate(&self.space, address, x86::access_at)
    }

    fn resolve(&self, from: &Loaded, target: &BranchTarget) -> Option<u64> {
        match target {
            BranchTarget::Local(vaddr) => Some(from.address(*vaddr)),
            BranchTarget::Stub => None,
            BranchTarget::Import(symbol) => {
                let mut modules: Vec<_> = self.space.modules().iter().collect();
                // The program's own definitions come first, and libpthread's before libc's stubs.
                modules.sort_by_key(|it| {
                    (
                        it.module.is_toolchain_library(),
                        it.module.file_name().starts_with("libc"),
                    )
                });
                modules.into_iter().find_map(|it| {
                    let vaddr = library::entry(&it.module, symbol)?;
                    it.module
                        .function_at(vaddr)?
                        .exported
                        .then(|| it.address(vaddr))
                })
            }
        }
    }

    pub fn imports_of(&mut self, module: &Arc<Module>) -> &Imports {
        self.imports
            .entry(Arc::as_ptr(module).addr())
            .or_insert_with(|| Imports::of(module))
    }
}

fn locate(
    space: &AddressSpace,
    address: u64,
    decode: fn(&Module, u64) -> Option<Access>,
) -> Option<Access> {
    let loaded = space.module_at(address)?;
    let mut access = decode(&loaded.module, loaded.vaddr(address))?;
    access.exact = access.exact.map(|vaddrs| loaded.addresses(&vaddrs));
    Some(access)
}

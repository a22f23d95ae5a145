//! The tracer as a source for the model's rules on libraries, as far as its stacks reach.

use atomsan_common::model::{self, Context, HeldBack, LibraryRules, LockKind, Rules, Touch};
use atomsan_engine::{Kind, Location};
use hashbrown::HashMap;

use super::ProcessState;
use super::naming::View;
use super::sync::SyncCall;
use super::thread::CurrentThread;
use crate::library;
use crate::symbols::Loaded;
use crate::tracer::image::Hit;
use crate::tracer::stack::StackId;

/// glibc's default size for a thread's stack, which ends at the thread's handle.
const THREAD_STACK: u64 = 8 << 20;

#[derive(Default)]
pub struct Contexts {
    by_stack: HashMap<StackId, Context>,
    by_address: HashMap<u64, model::Code>,
}

impl ProcessState {
    fn classify(&self, address: u64) -> model::Code {
        let is_prebuilt = |loaded: &Loaded| {
            let module = &loaded.module;
            let is_packaged = module.file_name().contains(".so")
                && (module.is_installed() || !module.has_debug_info());
            // A hunt has nothing to tell the user's shared libraries from others by.
            module.is_toolchain_library()
                || is_packaged
                    && self.finder.is_none()
                    && !self.resolver.resolve(module).has_atomic_blocks()
        };
        self.image
            .space
            .module_at(address)
            .map_or(model::Code::USER, |loaded| {
                let is_prebuilt = is_prebuilt(loaded);
                library::classify(
                    self.resolver.config(),
                    &loaded.module,
                    loaded.vaddr(address),
                    |_| is_prebuilt,
                )
            })
    }

    /// `with_probed` if the probed function is a library's, and not one of the model's own calls.
    fn context(&mut self, stack: StackId, with_probed: bool) -> Context {
        if let Some(context) = self.contexts.by_stack.get(&stack) {
            return *context;
        }
        let calls = self.naming.stacks[stack as usize].iter().enumerate();
        let addresses: Vec<_> = calls
            .skip(usize::from(!with_probed))
            .map(|(index, call)| call.pc + u64::from(index == 0))
            .collect();
        let mut codes = Vec::new();
        for address in addresses {
            let code = self
                .contexts
                .by_address
                .get(&address)
                .copied()
                .unwrap_or_else(|| self.classify(address));
            self.contexts.by_address.insert(address, code);
            codes.push((address, code));
        }
        let context = Context::of(codes.into_iter());
        self.contexts.by_stack.insert(stack, context);
        context
    }
}

impl CurrentThread<'_> {
    /// The thread synchronises at `hit`.
    pub fn move_to(&mut self, hit: &Hit, with_probed: bool) {
        let context = self.process.context(hit.stack, with_probed);
        self.thread.context = context;
        self.at(View::Caller.of(hit.stack)).move_to(context, true);
    }

    pub fn leave_library(&mut self) {
        // A function that jumps to a library's unlock seems to end in the middle of that.
        if self
            .thread
            .sync
            .library
            .taken_to_give_back()
            .next()
            .is_none()
        {
            self.at(Location::default())
                .move_to(Context::default(), true);
        }
    }

    /// A library's lock or wait. Those that the library takes for itself are its own affair.
    pub fn synchronise(&mut self, hit: &Hit) {
        let (space, stack) = (
            &self.process.image.space,
            &self.process.naming.stacks[hit.stack as usize],
        );
        let module = |index: usize| space.module_at(stack.get(index)?.pc).map(|it| it.bias);
        if module(0) == module(1)
            && space
                .module_at(hit.header.ip)
                .is_some_and(|it| it.module.file_name().contains(".so"))
        {
            return;
        }
        self.move_to(hit, true);
        let context = self.thread.context;
        self.at(View::Caller.of(hit.stack))
            .touch(context, hit.header.value, Touch::Argument);
    }

    /// On a fiber's stack, a frame may be left with no probe seeing it, and taken up again later.
    pub fn distrust_other_stacks(&mut self, hit: &Hit) {
        let (sp, handle) = (hit.header.sp, hit.header.handle);
        // The main thread's stack lies above all other memory.
        let is_own =
            handle.wrapping_sub(sp) < THREAD_STACK || sp > handle.saturating_add(THREAD_STACK);
        if self.thread.depth > 0 && !is_own && !self.is_in_handler(hit) {
            self.switch_stack();
        }
    }

    pub fn switch_stack(&mut self) {
        self.thread.frames.untrack();
        if self.thread.depth > 0 {
            self.process.counts.switched_stacks = true;
        }
    }
}

impl LibraryRules for SyncCall<'_, '_> {
    fn place(&mut self, _: Kind) -> Location {
        self.location
    }

    fn start_call(&mut self) {
        self.current.thread.has_released_in_call = false;
    }

    fn end_wait(&mut self) {
        if self.policy().splits_at_waits && self.in_transaction() {
            self.split();
        }
    }

    fn acquire_late(&mut self, HeldBack { kind, lock, place }: HeldBack<Location>) {
        let lock_kind = if kind == Kind::Acquire {
            LockKind::Mutex
        } else {
            LockKind::Reader
        };
        self.current.acquire(lock, lock_kind, place);
    }

    fn emit_on_word(&mut self, HeldBack { kind, lock, place }: HeldBack<Location>) {
        self.current.emit_on(lock, kind.op(lock, 1), place);
    }
}

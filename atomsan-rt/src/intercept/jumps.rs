//! The ways out of a function that skip its call to `__tsan_func_exit`.

use core::ffi::{c_int, c_void};
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

use super::Pointer;
use crate::arch::{self, Caller};
use crate::scope::{self, fibers};
use crate::{sys, thread};

intercept! {
    fn [longjmp, _longjmp, siglongjmp, __longjmp_chk](buffer: Pointer, value: c_int) -> () = |real, _| {
        // SAFETY: the program passes a buffer that `setjmp` filled.
        thread::enter(|guard| scope::unwind_to(guard, unsafe { arch::jump_target(buffer) }));
        real();
    };
    // C functions are unwound with no exit hook, and thread-local destructors are no part of them.
    fn [pthread_exit, thrd_exit](result: Pointer) -> () = |real, _| {
        thread::enter(scope::unwind_all);
        real();
    };
    fn [setcontext](context: Pointer) -> c_int = |real, _| {
        if !ANNOTATES_FIBERS.load(Ordering::Relaxed) {
            thread::enter(scope::leave_stack);
        }
        real()
    };
    fn [swapcontext](saved: Pointer, context: Pointer) -> c_int = |real, caller| switch_stack(caller, real);
}

/// Once the program tells of its switches, those are all that count.
static ANNOTATES_FIBERS: AtomicBool = AtomicBool::new(false);

pub fn note_annotated_fibers() {
    ANNOTATES_FIBERS.store(true, Ordering::Relaxed);
}

/// `switch` goes to another stack, and returns once this one is continued, on whichever thread.
#[inline(always)]
pub fn switch_stack<T>(caller: Caller<'_>, switch: impl FnOnce() -> T) -> T {
    let is_told = ANNOTATES_FIBERS.load(Ordering::Relaxed);
    let suspended = thread::enter(|guard| (!is_told).then(|| fibers::switch(guard, 0, caller)));
    let result = switch();
    if let Some(handle) = suspended.flatten() {
        thread::enter(|guard| fibers::resume(guard, handle));
    }
    result
}

/// C++ functions report their own unwinding, but C functions that an exception crosses do not.
unsafe extern "C" fn begin_catch(exception: Pointer, caller: Caller<'_>) -> Pointer {
    // The exception may have come out of `operator new`, where the thread is hidden.
    thread::resume();
    thread::enter(|guard| scope::unwind_to(guard, caller.sp()));
    // SAFETY: the symbol is the C++ runtime's function of this signature.
    unsafe {
        core::mem::transmute::<Pointer, unsafe extern "C" fn(Pointer) -> Pointer>(real_begin_catch(
            caller,
        ))(exception)
    }
}
export!("__cxa_begin_catch" => begin_catch, caller after 1);

/// A C program may load a C++ plugin whose runtime is visible from that plugin only.
fn real_begin_catch(caller: Caller<'_>) -> Pointer {
    static GLOBAL: AtomicPtr<c_void> = AtomicPtr::new(core::ptr::null_mut());
    let name = c"__cxa_begin_catch".as_ptr();
    let mut module = MaybeUninit::<libc::Dl_info>::uninit();
    // SAFETY: the names are C strings, `module` is read only once filled, and the handle is of a
    // library that is running this very call.
    unsafe {
        if GLOBAL.load(Ordering::Relaxed).is_null() {
            GLOBAL.store(libc::dlsym(libc::RTLD_NEXT, name), Ordering::Relaxed);
        }
        let mut found = GLOBAL.load(Ordering::Relaxed);
        if found.is_null() && libc::dladdr(caller.pc() as Pointer, module.as_mut_ptr()) != 0 {
            let handle = libc::dlopen(
                module.assume_init().dli_fname,
                libc::RTLD_LAZY | libc::RTLD_NOLOAD,
            );
            if !handle.is_null() {
                found = libc::dlsym(handle, name);
                libc::dlclose(handle);
            }
        }
        if found.is_null() {
            sys::complain(&[
                b"atomsan: error: the program catches an exception, but has no C++ runtime\n",
            ]);
            sys::exit(sys::FAILURE);
        }
        found
    }
}

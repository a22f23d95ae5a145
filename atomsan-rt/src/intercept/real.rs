//! The definitions that interceptors hide.

use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use crate::{arch, sys};

/// The next definition of the function `$name`, as a pointer of the given signature.
macro_rules! real {
    ($name:ident, fn($($argument:ty),*) $(-> $result:ty)?) => {{
        use $crate::intercept::real::Real;
        #[unsafe(link_section = "atomsan_reals")]
        static REAL: Real = Real::new(concat!(stringify!($name), "\0"));
        // SAFETY: the signature is the function's, up to integers and pointers of one size.
        unsafe { core::mem::transmute::<*mut core::ffi::c_void, unsafe extern "C" fn($($argument),*) $(-> $result)?>(REAL.address()) }
    }};
}

/// Defines and exports interceptors. In each body, `$real()` calls the hidden function with the
/// program's own arguments.
macro_rules! intercept {
    ($(fn [$($name:ident),+] $arguments:tt -> $result:ty = |$real:ident, $caller:pat_param| $body:expr;)+) => {
        $($(intercept!(@one $name $arguments $result, $real, $caller, $body);)+)+
    };
    (@one $name:ident ($($argument:ident: $type:ty),*) $result:ty, $real:ident, $caller:pat_param, $body:expr) => {
        #[allow(non_snake_case, reason = "named after the function")]
        unsafe extern "C" fn $name($($argument: $type,)* $caller: $crate::arch::Caller<'_>) -> $result {
            let $real = || {
                let next = real!($name, fn($($type),*) -> $result);
                // SAFETY: the program's own call, passed on.
                unsafe { next($($argument),*) }
            };
            $body
        }
        intercept!(@export $name $($argument)*);
    };
    (@export $name:ident $a:tt) => { export!(stringify!($name) => $name, caller after 1); };
    (@export $name:ident $a:tt $b:tt) => { export!(stringify!($name) => $name, caller after 2); };
    (@export $name:ident $a:tt $b:tt $c:tt) => { export!(stringify!($name) => $name, caller after 3); };
    (@export $name:ident $a:tt $b:tt $c:tt $d:tt) => { export!(stringify!($name) => $name, caller after 4); };
}

pub struct Real {
    /// Ends with a zero.
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Real {
    pub const fn new(name: &'static str) -> Self {
        Self {
            name,
            address: AtomicPtr::new(ptr::null_mut()),
        }
    }

    #[inline(always)]
    pub fn address(&self) -> *mut c_void {
        let address = self.address.load(Ordering::Relaxed);
        if address.is_null() {
            self.require()
        } else {
            address
        }
    }

    #[cold]
    #[inline(never)]
    fn require(&self) -> *mut c_void {
        let address = self.resolve();
        if address.is_null() {
            let name = self.name.trim_end_matches('\0').as_bytes();
            sys::complain(&[
                b"atomsan: error: the program calls ",
                name,
                b", which this C library lacks\n",
            ]);
            sys::exit(sys::FAILURE);
        }
        address
    }

    fn resolve(&self) -> *mut c_void {
        super::memory::look_up_allocator();
        // Compared by hand: `starts_with` would call the intercepted `memcmp`, which may be unresolved.
        let is_condition = matches!(
            self.name.as_bytes(),
            [b'p', _, _, _, _, _, _, b'_', b'c', b'o', b'n', b'd', ..]
        );
        let name = self.name.as_ptr().cast();
        // SAFETY: both names are C strings.
        let address = unsafe {
            // Older glibc gives `dlsym` the version for programs of before 2003.
            let versioned = is_condition
                .then(|| libc::dlvsym(libc::RTLD_NEXT, name, arch::CONDITION_VERSION.as_ptr()));
            versioned
                .filter(|address| !address.is_null())
                .unwrap_or_else(|| libc::dlsym(libc::RTLD_NEXT, name))
        };
        self.address.store(address, Ordering::Relaxed);
        address
    }
}

/// Looking a function up on first use would not be safe in a signal handler.
pub fn resolve_all() {
    unsafe extern "C" {
        static __start_atomsan_reals: u8;
        static __stop_atomsan_reals: u8;
    }
    let (start, stop) = (
        (&raw const __start_atomsan_reals).cast::<Real>(),
        (&raw const __stop_atomsan_reals).cast::<Real>(),
    );
    let count = (stop as usize - start as usize) / size_of::<Real>();
    // SAFETY: the linker sets the two symbols around the section, which holds only `Real`s.
    for real in unsafe { core::slice::from_raw_parts(core::hint::black_box(start), count) } {
        real.resolve();
    }
    // SAFETY: always safe. It clears the error of any function that is missing.
    unsafe { libc::dlerror() };
}

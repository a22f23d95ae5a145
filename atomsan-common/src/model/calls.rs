//! What each known function means. A new kind of lock is one row of [`with_calls`](crate::with_calls).

use atomsan_engine::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    Mutex,
    Spin,
    Writer,
    Reader,
}

impl LockKind {
    pub fn acquire(self) -> Kind {
        match self {
            Self::Reader => Kind::AcquireShared,
            _ => Kind::Acquire,
        }
    }
}

/// What a call does. Its object is its first argument, unless said otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// Blocks until it has the lock.
    Lock(LockKind),
    /// May return without the lock. Its result is read with [`super::has_acquired`].
    TryLock(LockKind),
    /// It is no event if another thread holds the lock, since it then fails.
    Unlock(LockKind),
    /// Releases a read lock or a write lock, whichever the thread holds.
    ReadWriteUnlock,
    /// Its result is read like that of a [`Self::TryLock`].
    SemaphoreWait,
    SemaphorePost,
    /// Releases the mutex in its second argument, waits, and takes the mutex again.
    ConditionWait,
    BarrierWait,
    /// Initialises or destroys the object, so whatever is at its address next is another one.
    Renew,
    /// Starts a thread. The argument with this index is the routine, and the next is passed to it.
    Spawn(usize),
    /// Returns 0 once the thread has finished.
    Join,
    /// Runs an initialiser, or blocks while another thread does. The flag is no conflict, since
    /// whoever comes first does the same work.
    Once,
}

impl Meaning {
    /// Whether the call takes or releases a lock or a semaphore.
    pub fn is_lock_operation(self) -> bool {
        use Meaning::*;
        matches!(
            self,
            Lock(_) | TryLock(_) | Unlock(_) | ReadWriteUnlock | SemaphoreWait | SemaphorePost
        )
    }

    /// Whether it waits for another thread to get somewhere. `infer` does not judge a function that
    /// does. Blocking for a lock is no such wait, and a semaphore may well be used as a lock.
    pub fn is_wait(self) -> bool {
        matches!(self, Self::ConditionWait | Self::BarrierWait | Self::Join)
    }
}

/// Passes the table to the macro `$then`, from which the runtime makes its interceptors.
///
/// Each function has at most four arguments, all integers or pointers. Those after the `|` do their
/// work by calling one that is before a `|`, so the tracer sees them with no probe of their own.
#[macro_export]
macro_rules! with_calls {
    ($then:ident) => {
        $then! {
            Lock(Mutex) => pthread_mutex_lock | mtx_lock;
            Lock(Spin) => pthread_spin_lock | ;
            Lock(Writer) => pthread_rwlock_wrlock | ;
            Lock(Reader) => pthread_rwlock_rdlock | ;
            TryLock(Mutex) => pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock
                | mtx_trylock mtx_timedlock;
            TryLock(Spin) => pthread_spin_trylock | ;
            TryLock(Writer) => pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock | ;
            TryLock(Reader) => pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock | ;
            Unlock(Mutex) => pthread_mutex_unlock | mtx_unlock;
            Unlock(Spin) => pthread_spin_unlock | ;
            ReadWriteUnlock => pthread_rwlock_unlock | ;
            SemaphoreWait => sem_wait sem_trywait sem_timedwait sem_clockwait | ;
            SemaphorePost => sem_post | ;
            ConditionWait => pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait
                | cnd_wait cnd_timedwait;
            BarrierWait => pthread_barrier_wait | ;
            Renew => pthread_mutex_init pthread_rwlock_init pthread_spin_init pthread_barrier_init sem_init
                | mtx_init;
            Renew => pthread_mutex_destroy pthread_rwlock_destroy pthread_spin_destroy pthread_barrier_destroy
                sem_destroy | mtx_destroy;
            Spawn(2) => pthread_create | ;
            Spawn(1) => | thrd_create;
            Join => pthread_join pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np thrd_join | ;
            Once => pthread_once | call_once;
        }
    };
}

/// One function of the C library.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub symbol: &'static str,
    pub meaning: Meaning,
    /// Whether it does its work by calling another row's function.
    pub is_wrapper: bool,
}

macro_rules! rows {
    ($($meaning:expr => $($own:ident)* | $($wrapper:ident)*;)+) => {
        &[$(
            $(Call { symbol: stringify!($own), meaning: $meaning, is_wrapper: false },)*
            $(Call { symbol: stringify!($wrapper), meaning: $meaning, is_wrapper: true },)*
        )+]
    };
}

pub const CALLS: &[Call] = {
    use {LockKind::*, Meaning::*};
    with_calls!(rows)
};

/// Functions of the C++ libraries that end in one of [`CALLS`], by the start of their symbols. Only
/// those who read code without running it need these.
const CXX_WRAPPERS: &[(&str, Meaning)] = &[
    ("_ZNSt18condition_variable4wait", Meaning::ConditionWait),
    (
        "_ZNSt28__atomic_futex_unsigned_base19_M_futex_wait",
        Meaning::ConditionWait,
    ),
    ("_ZNSt6thread4join", Meaning::Join),
    ("_ZNSt3__118condition_variable4wait", Meaning::ConditionWait),
    ("_ZNSt3__16thread4join", Meaning::Join),
    ("_ZNSt3__15mutex", Meaning::Lock(LockKind::Mutex)),
    ("_ZNSt3__115recursive_mutex", Meaning::Lock(LockKind::Mutex)),
    (
        "_ZNSt3__119__shared_mutex_base",
        Meaning::Lock(LockKind::Writer),
    ),
];

pub fn meaning_of(symbol: &str) -> Option<Meaning> {
    let call = CALLS.iter().find(|call| call.symbol == symbol);
    let wrapper = || {
        CXX_WRAPPERS
            .iter()
            .find(|(start, _)| symbol.starts_with(start))
    };
    call.map(|call| call.meaning).or_else(|| Some(wrapper()?.1))
}

/// Whether `symbol` is `malloc`, one of its kin, or a global `operator new` or `operator delete`.
/// An allocator's locks and free lists would make any two threads that allocate conflict.
pub fn is_allocator(symbol: &str) -> bool {
    const FUNCTIONS: [&str; 10] = [
        "malloc",
        "calloc",
        "realloc",
        "reallocarray",
        "free",
        "memalign",
        "posix_memalign",
        "aligned_alloc",
        "valloc",
        "pvalloc",
    ];
    FUNCTIONS.contains(&symbol) || is_operator_new(symbol) || is_operator_delete(symbol)
}

/// Every global form but those that are given the place, and so allocate nothing.
pub fn is_operator_new(symbol: &str) -> bool {
    matches!(symbol.split_at_checked(5), Some(("_Znwm" | "_Znam", rest)) if is_standard_form(rest))
}

pub fn is_operator_delete(symbol: &str) -> bool {
    matches!(symbol.split_at_checked(6), Some(("_ZdlPv" | "_ZdaPv", rest)) if is_standard_form(rest))
}

/// Whether the mangled parameters after the first are a size, an alignment and `std::nothrow`.
fn is_standard_form(parameters: &str) -> bool {
    let rest = parameters
        .trim_start_matches('m')
        .trim_start_matches("St11align_val_t");
    matches!(rest, "" | "RKSt9nothrow_t")
}

//! The one table of what libraries call their locks, waits and the like.
//!
//! A name is split into lowercase words, so `ReaderLock`, `reader_lock` and `_M_reader_lock` are alike.

use std::sync::LazyLock;

use atomsan_common::model::Convention::{self, *};
use atomsan_common::model::{Meaning, meaning_of};
use wildmatch::WildMatch;

use crate::symbols::plain_spellings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A thin wrapper, which counts as its caller.
    Thin,
    Operation(Convention),
    Wait,
    /// One-time initialisation, which hides the user's initialiser too.
    Once,
    /// A constructor, an assignment or a clone.
    Copy,
    /// It only has a name like one of the others.
    Other,
}
use Purpose::*;

/// Globs over the words of a function's namespaces and class, globs over those of its own name, and
/// what it is then for. Each word stands between underscores. The first row that fits decides.
const TABLE: &[(&str, &str, Purpose)] = &[
    ("*_fn_once_*", "*", Thin),
    (
        "*_once_* *_lazy_*",
        "_call_* *_init_* _initialize_* *_force_*",
        Once,
    ),
    ("*", "*_call_once_*", Once),
    // The standard locks and condition variables end in calls that the model knows by themselves.
    ("_std_*condition_variable_", "*", Thin),
    ("_std_*", "_atomic_wait_* _cxx_atomic_wait_*", Wait),
    (
        "_std_*atomic_ _std_*atomic_base_ _std_*atomic_flag_ _std_*atomic_ref_",
        "_wait_",
        Wait,
    ),
    (
        "*",
        "_notify_* *_notify_all_ *_signal_ _signal_all_ *_broadcast_ _wake_* _unpark_*",
        Operation(Hidden),
    ),
    (
        "_std_*atomic_ _std_*atomic_base_ _std_*atomic_flag_ _std_*atomic_ref_ _std_*atomic_impl_ \
         _std_*atomic_float_ _core_sync_atomic_* _core_intrinsics_ _boost_atomics_* _q_*atomic_* \
         _std_mutex_ _std_1_mutex_ _std_*recursive_mutex_ _std_*lock_guard_ _std_*unique_lock_ \
         _std_*scoped_lock_ _std_*shared_lock_",
        "*",
        Thin,
    ),
    (
        "_ _std_ _std_1_ _std_detail_",
        "_atomic_* _cxx_atomic_* _gthread_* _glibcxx_* _libcpp_*mutex_* _pthread_*",
        Thin,
    ),
    (
        "_std_ _std_1_ _std_detail_",
        "_lock_ _try_lock_* _lock_impl_ _lock_first_",
        Thin,
    ),
    (
        "*_waker_* *_executor_* *_scheduler_* *_reactor_* _tokio_runtime_* _tokio_time_* _tokio_task_* \
         _async_task_* _async_io_* _event_listener_* _mio_* _core_task_* _crossbeam_epoch_*_local_* \
         _crossbeam_epoch_default_ _crossbeam_epoch_collector_* *_barrier_ _boost_fibers_*context_* *_alloc_global_alloc_",
        "*",
        Operation(Hidden),
    ),
    ("*_receiver_ *_notified_", "_poll_*", Wait),
    ("*_weak_*", "_lock_ _upgrade_", Operation(WeakReference)),
    (
        "*",
        "_ref_ *_add_ref_* _add_shared_ _add_weak_ _retain_ _incref_ _allocate_ _deallocate_",
        Operation(Hidden),
    ),
    (
        "*",
        "*_and_lock_ *_wait_lock_ *_wait_for_lock_",
        Operation(Lock),
    ),
    (
        "*",
        "*_unlock_* *_release_ _release_shared_ *_downgrade_* _drop_ _drop_in_place_ _drop_glue_ \
         _destructor_ _unref_ _decref_",
        Operation(GiveBack),
    ),
    (
        "*_semaphore_* *_sem_*",
        "*_acquire_* *_wait_*",
        Operation(Semaphore),
    ),
    ("*", "*_sem_wait_ *_semaphore_wait_", Operation(Semaphore)),
    ("*", "*_try_wait_* _with_*", Other),
    (
        "*",
        "*_wait_* _await_ _await_with_* _park_ _park_timeout_ _recv_ _recv_timeout_ _recv_deadline_",
        Wait,
    ),
    (
        "*",
        "*_lock_shared_* *_shared_lock_ *_read*_lock_ *_read*_trylock_ *_lock_for_read_ *_lock_read_ *_rdlock_ \
         *_tryrdlock_ _lock_upgrade_ *_lock_upgradable_* *upgradable_read_*",
        Operation(SharedLock),
    ),
    (
        "*_rw_* *_rwlock_* *_sharded_lock_",
        "_read_* _try_read_*",
        Operation(SharedLock),
    ),
    (
        "*_rw_* *_rwlock_* *_sharded_lock_",
        "_write_* _try_write_* _upgrade_* _try_upgrade_*",
        Operation(Lock),
    ),
    (
        "*",
        "*_lock_ *_trylock_ *_wrlock_ *_trywrlock_ _lock_exclusive_* _try_lock_* _lock_for_* _lock_until_ \
         _lock_when_* _lock_write_ _lock_slow_ _lock_contended_ _lock_internal_ _lock_owned_ _lock_arc_ \
         _acquire_ _try_acquire_* _poll_acquire_",
        Operation(Lock),
    ),
    ("*", "_clone_ _clone_from_ _assignment_ _constructor_", Copy),
];

/// C++ fixes these names. They hand a coroutine to its executor, whoever wrote them.
const COROUTINE_PROTOCOL: &str = "await_ready await_suspend await_resume await_transform initial_suspend \
    final_suspend get_return_object return_value return_void yield_value unhandled_exception";

/// `_read_write_lock_` for `ReadWriteLock`.
fn words(name: &str) -> String {
    let letters: Vec<char> = name.chars().collect();
    let mut words = String::from("_");
    for (at, letter) in letters.iter().enumerate() {
        let follows_lowercase = at > 0 && letters[at - 1].is_lowercase();
        let starts_word =
            follows_lowercase || letters.get(at + 1).is_some_and(|it| it.is_lowercase());
        if (!letter.is_alphanumeric() || letter.is_uppercase() && starts_word)
            && !words.ends_with('_')
        {
            words.push('_');
        }
        words.extend(
            letter
                .is_alphanumeric()
                .then(|| letter.to_ascii_lowercase()),
        );
    }
    words.trim_end_matches('_').to_owned() + "_"
}

/// The namespaces and class of a path, and its function. A closure counts as the function that it is in.
fn split(path: &str) -> (&str, &str) {
    let path = path.split("::{").next().unwrap_or(path);
    path.rsplit_once("::").unwrap_or(("", path))
}

pub fn purpose(name: &str) -> Option<Purpose> {
    static ROWS: LazyLock<Vec<([Vec<WildMatch>; 2], Purpose)>> = LazyLock::new(|| {
        let globs = |list: &str| list.split_whitespace().map(WildMatch::new).collect();
        TABLE
            .iter()
            .map(|(owners, functions, purpose)| ([globs(owners), globs(functions)], *purpose))
            .collect()
    });
    if let Some(meaning) = meaning_of(name.trim_start_matches('_')) {
        return Some(if meaning == Meaning::Once { Once } else { Thin });
    }
    let spelled = |path: &String| {
        let (owner, function) = split(path);
        let function = match function {
            _ if function.starts_with('~') => "destructor",
            _ if owner.rsplit("::").next() == Some(function) => "constructor",
            "operator=" => "assignment",
            _ => function.trim_start_matches("_M_").trim_start_matches("_S_"),
        };
        [words(owner), words(function)]
    };
    let spellings: Vec<_> = plain_spellings(name).iter().map(spelled).collect();
    let fits = |globs: &[Vec<WildMatch>; 2], parts: &[String; 2]| {
        globs
            .iter()
            .zip(parts)
            .all(|(globs, part)| globs.iter().any(|glob| glob.matches(part)))
    };
    let row = ROWS
        .iter()
        .find(|(globs, _)| spellings.iter().any(|parts| fits(globs, parts)));
    row.map(|(_, purpose)| *purpose)
}

/// The words of the function's own name.
pub fn function_words(name: &str) -> String {
    words(split(&plain_spellings(name)[0]).1)
}

pub fn is_coroutine_protocol(name: &str) -> bool {
    let function = || plain_spellings(name).swap_remove(0);
    name.contains("__await_suspend_wrapper__")
        || COROUTINE_PROTOCOL
            .split(' ')
            .any(|known| name.contains(known) && split(&function()).1 == known)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_names_of_many_libraries_alike() {
        let rows: &[(Option<Purpose>, &str)] = &[
            (
                Some(Operation(Lock)),
                "g_mutex_lock flume::wait_lock<T> absl::lts::Mutex::Lock QMutex::tryLock std::sync::poison::mutex::Mutex<T>::lock lock_api::rwlock::RwLock<R>::write",
            ),
            (
                Some(Operation(SharedLock)),
                "g_rw_lock_reader_lock absl::Mutex::ReaderLock QReadWriteLock::lockForRead std::__1::shared_mutex::lock_shared lock_api::rwlock::RwLock<R>::upgradable_read",
            ),
            (
                Some(Operation(GiveBack)),
                "g_mutex_unlock tbb::rw_scoped_lock<M>::~rw_scoped_lock core::ptr::drop_in_place<T> std::_Sp_counted_base<2>::_M_release",
            ),
            (
                Some(Operation(Semaphore)),
                "std::counting_semaphore<1>::acquire uv_sem_wait",
            ),
            (
                Some(Operation(Hidden)),
                "tokio::runtime::park::CachedParkThread::park",
            ),
            (Some(Operation(WeakReference)), "std::weak_ptr<T>::lock"),
            (
                Some(Wait),
                "g_cond_wait QWaitCondition::wait std::sync::mpsc::Receiver<T>::recv std::atomic<int>::wait",
            ),
            (
                Some(Once),
                "std::call_once<F> std::sync::once_lock::OnceLock<T>::get_or_init",
            ),
            (
                Some(Thin),
                "std::mutex::lock std::__atomic_base<int>::fetch_add core::sync::atomic::AtomicU32::load core::ops::function::FnOnce::call_once",
            ),
            (
                Option::None,
                "flock g_queue_is_empty dashmap::DashMap<K>::insert cache::block moka::sync::Cache<K>::get_with",
            ),
        ];
        for (expected, names) in rows {
            for name in names.split(' ') {
                assert_eq!(purpose(name), *expected, "{name}");
            }
        }
    }
}

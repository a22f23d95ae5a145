//! Atomicity bugs in published crates. Each has a driver of its name in `xtask/corpus`.
//!
//! In alphabetical order, the first eight crates go to the two halves in turn. Never change atomsan because of
//! what it does on the held-out half, or that half no longer says how it does on unknown code.

pub struct Bug {
    pub package: &'static str,
    pub buggy: &'static str,
    pub fixed: &'static str,
    /// The default features are off.
    pub features: &'static [&'static str],
    /// Parts of the names of the functions that hold both steps, in either version.
    pub functions: &'static [&'static str],
}

pub const TUNING: [Bug; 4] = [
    // The last reference is dropped, and another thread revives the value before it is freed.
    Bug {
        package: "internment",
        buggy: "0.3.12",
        fixed: "0.4.0",
        features: &[],
        functions: &["Drop>::drop"],
    },
    // A key that was missing is loaded, although another thread has loaded it since.
    Bug {
        package: "moka",
        buggy: "0.9.5",
        fixed: "0.9.6",
        features: &["sync"],
        functions: &["get_or_insert_with"],
    },
    // A histogram's buckets, count and sum are updated and collected one by one.
    Bug {
        package: "prometheus",
        buggy: "0.9.0",
        fixed: "0.10.0",
        features: &[],
        functions: &["HistogramCore::observe", "HistogramCore::proto"],
    },
    // Another thread takes the tokens of a refill, and the count goes below zero.
    Bug {
        package: "ratelimit",
        buggy: "0.7.0",
        fixed: "0.7.1",
        features: &[],
        functions: &["Ratelimiter::try_wait"],
    },
];

pub const HELD_OUT: [Bug; 4] = [
    // Two threads miss one string, and give it a key each.
    Bug {
        package: "lasso",
        buggy: "0.4.0",
        fixed: "0.7.3",
        features: &["multi-threaded"],
        functions: &["get_or_intern"],
    },
    // A receiver says that it is gone, and then drops a waker that the sender may have freed.
    Bug {
        package: "oneshot",
        buggy: "0.1.11",
        fixed: "0.1.12",
        features: &["std", "async"],
        functions: &["Drop>::drop"],
    },
    // A metric that was missing is inserted, over another thread's.
    Bug {
        package: "prometheus-client",
        buggy: "0.18.0",
        fixed: "0.18.1",
        features: &[],
        functions: &["get_or_create"],
    },
    // A lock that was missing is inserted, over another thread's.
    Bug {
        package: "serial_test",
        buggy: "0.6.0",
        fixed: "0.7.0",
        features: &[],
        functions: &["check_new_key"],
    },
];

/// Outside the two halves. They were chosen, and their drivers written, without running atomsan.
/// Chosen after the tuning, without running atomsan on them.
pub const ADDED_LATER: [Bug; 4] = [
    // Two threads find no work under way for a key, and both start it.
    Bug {
        package: "async_singleflight",
        buggy: "0.6.0",
        fixed: "0.6.1",
        features: &[],
        functions: &["work_inner"],
    },
    // A channel that was empty is reported as closed, although a last message has come since.
    Bug {
        package: "crossfire",
        buggy: "3.1.19",
        fixed: "3.1.20",
        features: &[],
        functions: &["try_recv"],
    },
    // A limit is loaded, raised and stored, over another thread's.
    Bug {
        package: "tower-resilience-core",
        buggy: "0.12.0",
        fixed: "0.13.0",
        features: &[],
        functions: &["AimdController::record_success"],
    },
    // Two threads miss one path, and give it an id each.
    Bug {
        package: "typst-syntax",
        buggy: "0.11.1",
        fixed: "0.12.0-rc1",
        features: &[],
        functions: &["FileId::new"],
    },
];

//! Building programs against the runtime.

mod arguments;
pub mod cargo;
mod compiler;
mod embedded;
mod store;
mod sync_only;

pub use compiler::{Compiler, Language};
pub use embedded::{has_runtime, is_runtime_function, shared_runtime};
pub use store::Store;
pub use sync_only::SyncOnly;

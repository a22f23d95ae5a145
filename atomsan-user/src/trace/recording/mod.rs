//! atomsan's own recordings, which carry their symbols. `docs/trace-formats.md` gives the layout.

mod blocks;
mod cells;
mod export;
mod file;
mod reader;
mod record;
mod recorder;
#[cfg(test)]
mod tests;

pub use blocks::starts_like_one;
pub use file::Recording;
pub use reader::read;
pub use recorder::Recorder;

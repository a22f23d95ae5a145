//! Names for addresses, and addresses for names.
//!
//! A [`Module`] speaks in `vaddr`s, the addresses that the linker wrote into one ELF file.
//! An [`AddressSpace`] speaks in the addresses of a process: a `vaddr` plus its module's bias.

mod calls;
mod debug_file;
mod debuginfod;
mod dwarf;
mod elf;
mod identity;
mod inlined;
mod layout;
mod library;
mod marks;
mod mini_debug_info;
mod module;
mod name;
mod objects;
mod scopes;
mod space;
mod spelling;
mod table;
mod tasks;
#[cfg(test)]
mod tests;
mod unnamed;

pub use calls::decode;
pub use debuginfod::{Download, has_debuginfod};
pub use inlined::{InlinedCopy, InlinedFunction};
pub use library::{Ownership, is_library_frame, set_library_path};
pub use marks::{Mark, MarkKind, Marks};
pub use module::Module;
pub use name::{Name, is_library_function};
pub use objects::ObjectNames;
pub use space::{AddressSpace, Loaded};
pub use spelling::plain_spellings;
pub use table::{Function, FunctionKind, Global};
pub use tasks::TaskPart;

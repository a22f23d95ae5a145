//! MiniDebugInfo: an xz-compressed ELF file in `.gnu_debugdata`, in which Fedora and its relatives
//! keep the symbols of the functions that a stripped file does not export.

use std::io::Read;

use super::elf::Elf;

/// Far more than the symbols of any program. A damaged section could inflate without end.
const MAX_BYTES: u64 = 256 << 20;

/// `None` if `stripped` has none, or if it is damaged.
pub(super) fn read(stripped: &Elf) -> Option<Elf> {
    let (_, compressed) = stripped.section(".gnu_debugdata")?;
    let mut bytes = Vec::new();
    let mut decoder = lzma_rust2::XzReader::new(compressed, false).take(MAX_BYTES);
    decoder.read_to_end(&mut bytes).ok()?;
    Elf::from_bytes(&bytes)
}

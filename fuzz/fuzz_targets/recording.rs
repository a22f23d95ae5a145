//! A recording's records, inside a block whose checksum holds.

#![no_main]

/// Starts a process with two threads, a label and an empty stack, so that events are valid.
const NAMES: &[u8] = b"\x25\0\x20\x01A\x20\x01B\x21\x01f\x22\0";

libfuzzer_sys::fuzz_target!(|records: &[u8]| {
    let Ok(len) = u16::try_from(NAMES.len() + records.len()) else {
        return;
    };
    // Deflate's form for data that is stored as it is.
    let data = [
        &[1][..],
        &len.to_le_bytes(),
        &(!len).to_le_bytes(),
        NAMES,
        records,
    ]
    .concat();
    let [version, length, checksum] =
        [1, data.len() as u32, crc32fast::hash(&data)].map(u32::to_le_bytes);
    atomsan_fuzz::check(&[&b"\x89ATOMSAN"[..], &version, &length, &checksum, &data].concat());
});

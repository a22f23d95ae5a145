//! Detection, decompression, encodings and both text formats.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| atomsan_fuzz::check(bytes));

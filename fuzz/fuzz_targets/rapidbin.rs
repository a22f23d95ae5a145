//! RapidBin records behind a header that counts them.

#![no_main]

libfuzzer_sys::fuzz_target!(|records: &[u8]| {
    let count = records.len() as u64 / 8;
    atomsan_fuzz::check(&[&[0; 10][..], &count.to_be_bytes(), records].concat());
});

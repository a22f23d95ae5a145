//! An atomic update and a vector store that rustc gives no hook.

use std::arch::x86_64::{_mm256_maskstore_epi32, _mm256_set1_epi32};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

static PEAK: AtomicUsize = AtomicUsize::new(0);

fn raise() {
    black_box(PEAK.fetch_max(PEAK.load(SeqCst) + 1, SeqCst));
}

#[target_feature(enable = "avx2")]
fn fill(cells: &mut [i32; 8], mask: i32) {
    // SAFETY: `cells` has room for all eight lanes.
    unsafe { _mm256_maskstore_epi32(cells.as_mut_ptr(), _mm256_set1_epi32(mask), _mm256_set1_epi32(1)) };
    black_box(cells);
}

fn main() {
    raise();
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        unsafe { fill(black_box(&mut [0; 8]), black_box(-1)) };
    }
}

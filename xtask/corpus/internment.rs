//! Three threads intern a few values and drop them again.

use internment::ArcIntern;

fn main() {
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for round in 0..40 {
                    let text = format!("name {}", round % 4);
                    let interned = ArcIntern::new(text.clone());
                    assert_eq!(*interned, text);
                }
            });
        }
    });
}

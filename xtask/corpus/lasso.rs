//! Three threads intern the same strings, and must get the same keys.

use lasso::{Spur, ThreadedRodeo};

fn main() {
    let rodeo: ThreadedRodeo<Spur> = ThreadedRodeo::new();
    let intern_all = || -> Vec<Spur> {
        (0..40)
            .map(|number| rodeo.get_or_intern(format!("name {number}")))
            .collect()
    };
    std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(intern_all));
        let keys = threads.map(|thread| thread.join().unwrap());
        assert!(keys[0] == keys[1] && keys[1] == keys[2]);
    });
}

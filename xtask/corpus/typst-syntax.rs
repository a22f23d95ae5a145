//! Three threads name the same files, and must get the same ids.

use typst_syntax::{FileId, VirtualPath};

fn main() {
    let name_all = || -> Vec<FileId> {
        (0..40)
            .map(|number| VirtualPath::new(format!("chapter-{number}.typ")))
            .map(|path| FileId::new(None, path))
            .collect()
    };
    std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(name_all));
        let ids = threads.map(|thread| thread.join().unwrap());
        assert!(ids[0] == ids[1] && ids[1] == ids[2]);
    });
}

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

#[derive(Default)]
pub struct Cart {
    pub total: Mutex<u64>,
    pub items: AtomicU32,
}

impl Cart {
    #[inline(never)]
    pub fn case_mutex(&self, pause: &dyn Fn()) {
        let total = *self.total.lock().unwrap();
        pause();
        *self.total.lock().unwrap() = total + 1;
    }
}

#[inline(never)]
pub fn case_arc(cart: &Arc<Cart>, pause: &dyn Fn()) {
    let items = cart.items.load(SeqCst);
    pause();
    cart.items.store(items + 1, SeqCst);
}

/// Has another thread run `case` during its pause, by way of pipes, which atomsan does not see.
pub fn interrupt(case: impl Fn(&dyn Fn()) + Clone + Send + 'static) -> impl FnOnce() {
    let [(paused, pause), (resumed, resume)] = [(); 2].map(|()| std::io::pipe().unwrap());
    let other = case.clone();
    let thread = std::thread::spawn(move || {
        (&paused).read_exact(&mut [0]).unwrap();
        other(&|| ());
        (&resume).write_all(&[0]).unwrap();
    });
    case(&|| {
        (&pause).write_all(&[0]).unwrap();
        (&resumed).read_exact(&mut [0]).unwrap();
    });
    || thread.join().unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_threads_add_to_the_total() {
        let cart = Arc::new(Cart::default());
        interrupt(move |pause| cart.case_mutex(pause))();
    }

    #[test]
    fn two_threads_add_an_item() {
        let cart = Arc::new(Cart::default());
        interrupt(move |pause| case_arc(&cart, pause))();
    }
}

//! A test-and-test-and-set spin lock with exponential backoff. It never allocates, as a global
//! allocator's must not, and a panic does not poison it.
//!
//! It is held for a few dozen instructions at a time, so its own cost is most of an allocation's.
//! Unlocking is therefore a plain store that wakes nobody, and waiters look again by themselves.

#![forbid(unsafe_code)]

use spin::mutex::{SpinMutex, SpinMutexGuard};

/// The first waits each spin twice as long as the one before.
const SPINNING_WAITS: u32 = 7;

#[derive(Default)]
pub struct Lock<T>(SpinMutex<T>);

impl<T> Lock<T> {
    pub(super) const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline]
    pub(super) fn lock(&self) -> SpinMutexGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.wait_and_lock())
    }

    #[cold]
    fn wait_and_lock(&self) -> SpinMutexGuard<'_, T> {
        let mut waits = 0;
        loop {
            match waits {
                ..SPINNING_WAITS => (0..2 << waits).for_each(|_| core::hint::spin_loop()),
                _ => step_aside(),
            }
            if !self.0.is_locked()
                && let Some(guard) = self.0.try_lock()
            {
                return guard;
            }
            waits = (waits + 1) % (SPINNING_WAITS + 1);
        }
    }
}

/// Lets a holder run that has lost its processor. Yielding would not help one of a lower priority.
fn step_aside() {
    // A browser's main thread may not sleep.
    #[cfg(all(feature = "std", not(target_family = "wasm")))]
    std::thread::sleep(core::time::Duration::from_micros(20));
}

#[cfg(all(test, feature = "std"))]
mod tests {
    use core::time::Duration;

    use super::*;

    #[test]
    fn sleeping_threads_get_the_lock_one_at_a_time() {
        let count = Lock::new(0);
        let add_slowly = || {
            let mut count = count.lock();
            let before = *count;
            std::thread::sleep(Duration::from_millis(2));
            *count = before + 1;
        };
        std::thread::scope(|threads| (0..8).for_each(|_| _ = threads.spawn(add_slowly)));
        assert_eq!(*count.lock(), 8);
    }
}

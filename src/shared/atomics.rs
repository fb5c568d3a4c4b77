//! What the lock-free parts are built of. The model checker puts its own in their place.

#[cfg(all(test, loom))]
pub(super) use loom::sync::{Condvar, Mutex, MutexGuard, atomic::*};
#[cfg(all(test, loom))]
use loom::thread::yield_now;
#[cfg(not(all(test, loom)))]
pub(super) use std::sync::{Condvar, Mutex, MutexGuard, atomic::*};
#[cfg(not(all(test, loom)))]
use std::thread::yield_now;

/// The model checker needs runs that are short, and the same each time.
pub(super) const IS_MODEL: bool = cfg!(all(test, loom));

/// A small block is moved or filled within so many looks, which is far sooner than a thread sleeps and wakes.
pub(super) const SPINS: usize = if IS_MODEL { 1 } else { 200 };

/// A full fence, for a thread whose last step was a read-modify-write. On x86 that step was one already.
/// It is Linux's `smp_mb__after_atomic`.
#[inline]
pub(super) fn fence_after_rmw() {
    match cfg!(any(target_arch = "x86", target_arch = "x86_64")) && !IS_MODEL && !cfg!(miri) {
        true => core::sync::atomic::compiler_fence(Ordering::SeqCst),
        false => fence(Ordering::SeqCst),
    }
}

/// Waits for another thread to take a few steps that cannot block.
#[inline]
pub(super) fn spin_until<R>(mut outcome: impl FnMut() -> Option<R>) -> R {
    let mut looks = 0;
    loop {
        if let Some(outcome) = outcome() {
            return outcome;
        }
        looks += 1;
        match looks {
            ..SPINS => core::hint::spin_loop(),
            SPINS..10_000 => yield_now(),
            // That thread may have a lower priority, and need this core.
            _ => std::thread::sleep(core::time::Duration::from_micros(50)),
        }
    }
}

//! The two locks of the family. Neither is poisoned by a panic.

#![forbid(unsafe_code)]

/// A lock that never allocates, as a global allocator's must not. Its waiters yield where there is
/// a scheduler to yield to.
#[cfg(feature = "std")]
pub(super) type SpinLock<T> = spin::mutex::SpinMutex<T, spin::relax::Yield>;
#[cfg(not(feature = "std"))]
pub(super) type SpinLock<T> = spin::mutex::SpinMutex<T>;

/// A lock whose waiters sleep, where the build has one.
#[cfg(feature = "sync")]
pub(super) type Lock<T> = parking_lot::Mutex<T>;
#[cfg(not(feature = "sync"))]
pub(super) type Lock<T> = SpinLock<T>;

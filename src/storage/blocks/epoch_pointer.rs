//! Caches where a block starts, for as long as nothing moves.

#![allow(unsafe_code)]

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::heap::Epoch;

/// Where a block started in one epoch. A new one is of no epoch.
///
/// Threads that share a heap see the same epoch and the same addresses, so they may all set it.
#[derive(Default)]
pub(super) struct EpochPointer {
    /// The epoch's number, plus one if the block has an unusual length. One comparison tests both.
    stamp: AtomicUsize,
    start: AtomicPtr<u8>,
}

impl EpochPointer {
    #[inline]
    pub(super) fn get(&self, epoch: Epoch, is_unusual: bool) -> Option<NonNull<u8>> {
        // SAFETY: no epoch's number is zero, so the start has been set.
        (self.stamp.load(Acquire) == epoch.number() | usize::from(is_unusual))
            .then(|| unsafe { NonNull::new_unchecked(self.start.load(Relaxed)) })
    }

    pub(super) fn set(&self, epoch: Epoch, is_unusual: bool, start: NonNull<u8>) {
        if epoch != Epoch::NONE {
            self.start.store(start.as_ptr(), Relaxed);
            (self.stamp).store(epoch.number() | usize::from(is_unusual), Release);
        }
    }
}

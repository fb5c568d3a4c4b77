//! Many look-ups under one lock.

#![forbid(unsafe_code)]

use core::fmt;

use super::SharedHeap;
use super::claims::{Claim, Claims};
use super::lock::Held;
use crate::{Handle, Storable};

/// The lock of a [`SharedHeap`], held for look-ups at nearly the speed of a plain heap.
///
/// Other threads cannot allocate, tick or take a guard meanwhile. Guards that they hold go on.
#[must_use]
pub struct Batch<'heap> {
    heap: Held<'heap>,
    claims: &'heap Claims,
}

impl SharedHeap {
    /// Takes the lock for a batch of look-ups.
    ///
    /// ```
    /// let heap = reloc_heap::SharedHeap::new(reloc_heap::Heap::new(4096)?)?;
    /// let scores = [heap.insert(3)?, heap.insert(4)?];
    /// let batch = heap.lock();
    /// assert_eq!(scores.iter().filter_map(|&score| batch.get(score)).sum::<i32>(), 7);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn lock(&self) -> Batch<'_> {
        Batch {
            heap: self.heap(),
            claims: &self.claims,
        }
    }
}

impl Batch<'_> {
    /// Whether the handle names a live block, under a guard or not. O(1).
    #[inline]
    #[must_use]
    pub fn contains<T: Storable + ?Sized>(&self, handle: Handle<T>) -> bool {
        self.heap.contains(handle)
    }

    /// The block's contents, or `None` if the handle names no block or the block has a writer. O(1).
    #[inline]
    #[must_use]
    pub fn get<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<&T> {
        (self.claims.allow(handle, Claim::Read)).then(|| self.heap.get(handle))?
    }

    /// The block's contents, or `None` if the handle names no block or the block has a guard. O(1).
    #[inline]
    #[must_use]
    pub fn get_mut<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Option<&mut T> {
        (self.claims.allow(handle, Claim::Write)).then(|| self.heap.get_mut(handle))?
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batch").field(&*self.heap).finish()
    }
}

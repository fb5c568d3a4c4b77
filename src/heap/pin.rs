//! Holds blocks still for raw pointers.

use core::ptr::NonNull;

use super::state::Heap;
use super::storable::Storable;
use crate::error::Error;
use crate::handle::Handle;

/// Pins.
impl Heap {
    /// Holds the block still, and returns a pointer to its contents. O(1).
    ///
    /// Pins are counted. Until the last [`unpin`](Self::unpin), the block is not moved, resized or
    /// freed, and the pointer stays valid for as long as the heap lives. Using it is up to you: not
    /// while a mutable reference to the block is alive, and no write while a shared one is. Note that
    /// [`iter`](Self::iter) and [`iter_mut`](Self::iter_mut) make references to pinned blocks too.
    ///
    /// A pin is a wall that other blocks pack against, so keep pins short. Data that must never
    /// move belongs in the pinned region.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let (below, samples) = (heap.insert(0_u64)?, heap.insert_slice(&[0_i16; 64])?);
    /// let pointer = heap.pin(samples)?;
    /// heap.free(below)?;
    /// heap.compact();
    /// assert_eq!(heap[samples].as_ptr(), pointer.cast().as_ptr());
    /// heap.unpin(samples)?;
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::LimitExceeded`] if the
    /// block holds 65,535 pins.
    pub fn pin<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<NonNull<T>, Error> {
        let (key, block) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.placement.pin(key)?;
        Ok(self.pointer(block))
    }

    /// Releases one pin. O(1).
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::NotPinned`] if the block
    /// holds no pin.
    pub fn unpin<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<(), Error> {
        let (key, _) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.placement.unpin(key)
    }
}

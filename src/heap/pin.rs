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
    /// The block cuts the free room in two meanwhile, so keep such pins short, or use
    /// [`pin_long`](Self::pin_long). Data that must never move belongs in the pinned region.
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

    /// Like [`pin`](Self::pin), for a pin that lasts. The block first moves to the end of the memory, beside
    /// the pinned region, where it is in no other block's way. It keeps its handle.
    ///
    /// That takes one copy of the block, of which [`on_move`](Self::on_move) tells. The blocks that lie
    /// there move first, within the [`alloc_budget`](crate::HeapBuilder::alloc_budget). A block that holds a
    /// pin already stays where it is.
    ///
    /// After its last [`unpin`](Self::unpin) it is an ordinary block again. It stays put until a tick or
    /// [`compact`](Self::compact) has a hole for it, or a fixed heap grows back over it. Until then, to
    /// [grow](Self::resize) it takes room for its whole new size.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(4096)?;
    /// let (level, music) = (heap.insert([0_u8; 2048])?, heap.insert([0_u8; 1024])?);
    /// let for_the_mixer = heap.pin_long(music)?;
    /// heap.free(level)?;
    /// heap.insert([0_u8; 3072])?; // `pin` would have left 2,048 bytes below and 1,024 above
    /// assert_eq!(for_the_mixer, std::ptr::NonNull::from(&heap[music]));
    /// heap.unpin(music)?;
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// - Those of [`pin`](Self::pin).
    /// - [`Error::OutOfMemory`] if there is no room to copy the block to, and [`Error::Fragmented`] if the
    ///   budget or a pin keeps another block there. `pin` still works then.
    pub fn pin_long<T: Storable + ?Sized>(
        &mut self,
        handle: Handle<T>,
    ) -> Result<NonNull<T>, Error> {
        self.free_dropped_stores();
        let (key, _) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.placement.move_to_pinned_end(&mut self.contents, key)?;
        self.pin(handle)
    }

    /// Releases one pin, of either kind. It moves nothing. O(1).
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::NotPinned`] if the block
    /// holds no pin.
    pub fn unpin<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<(), Error> {
        let (key, _) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.placement.unpin(key)
    }
}

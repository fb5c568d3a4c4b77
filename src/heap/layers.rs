//! What the crate's own layers need of a heap, and users do not.

use core::ptr::NonNull;

use super::{Heap, Storable};
use crate::error::Error;
use crate::fixed::Stamp;
use crate::handle::Handle;
use crate::space::Align;

impl Heap {
    /// Differs between any two heaps, even those with the same handle seed.
    #[inline]
    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Whether an O(1) search finds so many free bytes in one range.
    pub(crate) fn has_free_range(&self, bytes: usize) -> bool {
        let request = self.footprint(bytes, Align::UNIT).request;
        self.space.find(request).is_some()
    }

    /// Allocates a run of `count` elements, and leaves the filling to the caller.
    ///
    /// # Safety
    /// The caller makes the block a valid `T` before the heap is used again or dropped.
    #[cfg_attr(feature = "debug", track_caller)]
    pub(crate) unsafe fn alloc_unfilled<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<(Handle<T>, NonNull<T>), Error> {
        let block = self.allocate_run::<T>(count)?;
        let contents = T::pointer_to_run(block.start, count);
        Ok((self.table.handle(block.key), contents))
    }

    /// What [`get_mut`](Self::get_mut) would give, for a caller that borrows the heap exclusively
    /// and keeps its references apart.
    #[inline]
    pub(crate) fn get_raw<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<NonNull<T>> {
        let (key, slot) = self.resolve(handle)?;
        Some(self.pointer_to_write(key, slot))
    }
}

#[cfg(feature = "sync")]
impl Heap {
    /// More than the [`slot_index`](Handle::slot_index) of any handle that this heap gives.
    pub(crate) fn slot_count(&self) -> usize {
        self.table.max_blocks() + 1
    }

    pub(crate) fn alloc_budget(&self) -> crate::Budget {
        self.alloc_budget
    }

    pub(crate) fn free_bytes(&self) -> usize {
        self.space.free().bytes()
    }

    pub(crate) fn has_pins(&self) -> bool {
        self.space.pinned_blocks() > 0
    }

    /// For a caller that was refused, and deals with that itself.
    pub(crate) fn retract_refusal(&mut self) {
        self.refusals -= 1;
    }

    /// Releases one pin of a block of any type, which holds one.
    pub(crate) fn unpin_any(&mut self, handle_bits: u64) {
        let key = self.table.key(Handle::<()>::from_bits(handle_bits));
        let unpinned = self.space.unpin(key.id());
        debug_assert!(unpinned.is_ok());
    }

    /// Like [`alloc`](Self::alloc), but leaves the zeroing to the caller. It also returns how many
    /// bytes from the start need it.
    ///
    /// # Safety
    /// No reference to the block is made until those bytes are written.
    #[cfg_attr(feature = "debug", track_caller)]
    pub(crate) unsafe fn alloc_unzeroed(
        &mut self,
        layout: core::alloc::Layout,
    ) -> Result<(Handle<[u8]>, usize), Error> {
        let block = self.allocate(super::place::Shape::bytes(layout))?;
        Ok((self.table.handle(block.key), block.dirty_bytes))
    }
}

//! Blocks whose contents their layer writes itself.

use core::ptr::NonNull;

use crate::error::Error;
use crate::handle::Handle;
use crate::heap::place::Refit;
use crate::heap::state::Heap;
use crate::heap::storable::Storable;

impl Heap {
    /// Allocates a run of `count` elements, and leaves the filling to the caller.
    ///
    /// # Safety
    /// The caller makes the block a valid `T` before the heap is used again or dropped.
    #[track_caller]
    pub(crate) unsafe fn alloc_unfilled<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<(Handle<T>, NonNull<T>), Error> {
        let block = self.allocate_run::<T>(count)?;
        Ok((block.key.handle(), T::pointer_to_run(block.start, count)))
    }

    /// Gives a run a new count, and keeps as many elements as fit. It drops none. Other blocks may
    /// move first, with their listener; once the block has changed, no code of the user runs.
    ///
    /// # Safety
    /// The caller makes the block a valid `T` before the heap is used again or dropped.
    pub(crate) unsafe fn resize_unfilled<T: Storable + ?Sized>(
        &mut self,
        handle: Handle<T>,
        count: usize,
    ) -> Result<Refit, Error> {
        let (key, _) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.refit::<T>(key, count)
    }

    /// Like [`Heap::alloc`], but leaves the zeroing to the caller. It also returns how many bytes
    /// from the start need it.
    ///
    /// # Safety
    /// No reference to the block is made until those bytes are written.
    #[cfg(feature = "sync")]
    #[track_caller]
    pub(crate) unsafe fn alloc_unzeroed(
        &mut self,
        layout: core::alloc::Layout,
    ) -> Result<(Handle<[u8]>, usize), Error> {
        let block = self.allocate(crate::heap::place::BlockLayout::bytes(layout))?;
        Ok((block.key.handle(), block.dirty_bytes))
    }
}

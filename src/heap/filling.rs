//! A drop guard for a new block, while code that may panic makes its elements.

use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::NonNull;

use super::state::Heap;
use super::storable::Storable;
use crate::error::Error;
use crate::handle::Handle;
use crate::space::Key;

/// Unless it is finished, it leaves nothing behind.
pub(super) struct Filling<'heap, T> {
    heap: &'heap mut Heap,
    key: Key,
    elements: NonNull<[MaybeUninit<T>]>,
    /// The items to drop if the run is not finished.
    written: usize,
}

impl<'heap, T> Filling<'heap, T> {
    #[inline]
    #[track_caller]
    pub(super) fn new<B>(heap: &'heap mut Heap, count: usize) -> Result<Self, Error>
    where
        B: Storable<Element = T> + ?Sized,
    {
        let block = heap.allocate_run::<B>(count)?;
        Ok(Self {
            heap,
            key: block.key,
            elements: NonNull::slice_from_raw_parts(block.start.cast(), count),
            written: 0,
        })
    }

    #[inline]
    pub(super) fn elements(&mut self) -> &mut [MaybeUninit<T>] {
        // SAFETY: the new block has room for that many `T`, and nothing else points to it.
        unsafe { self.elements.as_mut() }
    }

    #[inline]
    pub(super) fn push(&mut self, item: T) {
        let index = self.written;
        self.elements()[index].write(item);
        self.written += 1;
    }

    /// # Safety
    /// Every element is written.
    #[inline]
    pub(super) unsafe fn finish<B: ?Sized>(self) -> Handle<B> {
        ManuallyDrop::new(self).key.handle()
    }
}

impl<T> Drop for Filling<'_, T> {
    fn drop(&mut self) {
        let written = NonNull::slice_from_raw_parts(self.elements.cast::<T>(), self.written);
        // SAFETY: that many items were written, and no handle names the block.
        let drop_written = || unsafe { written.drop_in_place() };
        let key = self.key;
        self.heap.finally(drop_written, |heap| heap.release(key));
    }
}

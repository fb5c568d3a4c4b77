//! An [`AnyOrder`] behind a cell or a lock, which is let go before an aid panics.

use core::alloc::Layout;
use core::ops::DerefMut;
use core::ptr::NonNull;

use super::allocator::{AnyOrder, unlock};
use crate::error::Error;
use crate::fixed::blocks::{Block, Blocks, Fill, HasBlocks};
use crate::fixed::place::Strategy;

/// What differs between the allocators that free in any order.
pub(in crate::fixed) trait Exclusive {
    type Strategy: Strategy;

    fn lock(&self) -> impl DerefMut<Target = AnyOrder<'static, Self::Strategy>>;

    /// Refuses a request, or widens it.
    #[inline]
    fn admit(&self, layout: Layout) -> Result<Layout, Error> {
        Ok(layout)
    }

    /// # Safety
    /// `block` is live here, and on success is not used again.
    #[track_caller]
    unsafe fn reallocate(&self, block: NonNull<u8>, layout: Layout) -> Block {
        let layout = self.admit(layout)?;
        let mut core = self.lock();
        // SAFETY: the caller's promise.
        let moved = unsafe { core.reallocate(block, layout) };
        unlock(core);
        moved
    }

    /// # Safety
    /// `block` is live here, and is not used again.
    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>) {
        let mut core = self.lock();
        // SAFETY: the caller's promise.
        unsafe { core.deallocate(block) };
        unlock(core);
    }
}

impl<A: Exclusive> HasBlocks for A {
    #[inline]
    fn blocks(&self) -> impl Blocks {
        self
    }
}

impl<A: Exclusive> Blocks for &A {
    #[inline]
    fn take(self, layout: Layout, type_name: &'static str, fill: Fill) -> Block {
        let layout = self.admit(layout)?;
        let mut core = self.lock();
        let untouched = core.untouched();
        let block = core.allocate(layout, type_name);
        unlock(core);
        // SAFETY: the block is new, and this long.
        block.inspect(|&block| unsafe { fill.write(untouched, block, 0..layout.size()) })
    }

    unsafe fn retake(self, block: NonNull<u8>, size: usize, new: Layout, fill: Fill) -> Block {
        let new = self.admit(new)?;
        let mut core = self.lock();
        // A move copies all that the block could hold, which may be more than is kept.
        let (untouched, copied) = (core.untouched(), core.size_of(block.addr().get()));
        // SAFETY: the caller's promise.
        let moved = unsafe { core.reallocate(block, new) };
        unlock(core);
        moved.inspect(|&moved| {
            let untouched = untouched.above(moved.addr().get() + copied.unwrap_or(size));
            // SAFETY: these bytes of the block are new to the caller.
            unsafe { fill.write(untouched, moved, size..new.size()) }
        })
    }

    #[inline]
    unsafe fn take_back(self, block: NonNull<u8>, _: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.deallocate(block) }
    }
}

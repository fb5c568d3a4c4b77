//! The methods of every allocator that frees in any order.

use core::alloc::Layout;
use core::ops::{DerefMut, Range};
use core::ptr::NonNull;

use super::counted::{Counted, Exclusive};
use crate::check::CheckError;
use crate::error::{Error, InsertError};
use crate::fixed::backing::{Address, Backing, RAW_BYTES};
use crate::fixed::blocks::{Blocks, NewBlock, TakeBack};
use crate::fixed::owned::Owned;
use crate::fixed::place::Strategy;
use crate::fixed::stats::Stats;
use crate::fixed::wrapper::{Core, Fixed};
use crate::fixed::zeroing::Fill;

/// The core of an allocator that frees in any order.
pub struct AnyOrder<L>(L);

/// A cell or a lock around a [`Counted`], and what else differs between those allocators.
pub(in crate::fixed) trait Lockable {
    type Strategy: Strategy;

    fn empty(range: Range<Address>) -> Self;

    fn acquire(&self) -> impl DerefMut<Target = Counted<Self::Strategy>>;

    /// Refuses a request, or widens it.
    #[inline]
    fn admit(layout: Layout) -> Result<Layout, Error> {
        Ok(layout)
    }
}

impl<L: Lockable> Fixed<Backing<'_>, AnyOrder<L>> {
    /// Allocates zeroed bytes, which are freed when the result is dropped.
    ///
    /// # Errors
    /// As for [`alloc_raw`](#method.alloc_raw).
    #[track_caller]
    pub fn alloc(&self, layout: Layout) -> Result<Owned<'_, [u8], Self>, Error> {
        Owned::zeroed(self, layout)
    }

    /// Moves `value` into a new block. Dropping the result drops the value and frees the block.
    ///
    /// # Errors
    /// As for [`alloc_raw`](#method.alloc_raw). The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert<T>(&self, value: T) -> Result<Owned<'_, T, Self>, InsertError<T>> {
        Owned::insert(self, value)
    }

    /// Clones `values` into a new block. Dropping the result drops them and frees the block.
    ///
    /// # Errors
    /// As for [`alloc_raw`](#method.alloc_raw).
    #[track_caller]
    pub fn insert_slice<T: Clone>(&self, values: &[T]) -> Result<Owned<'_, [T], Self>, Error> {
        Owned::cloned(self, values)
    }

    /// Allocates uninitialised bytes at any alignment. They stay valid until
    /// [`free_raw`](#method.free_raw), or until the allocator is dropped.
    ///
    /// # Errors
    /// `OutOfMemory`, or `NoRange` if the bytes are free but not in one range.
    #[inline]
    #[track_caller]
    pub fn alloc_raw(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        self.take(layout, RAW_BYTES, Fill::Anything)
    }

    /// Gives a block a new layout, in place if it can, and keeps the bytes that both hold.
    ///
    /// # Safety
    /// `block` is a live raw block of this allocator. On success it is not used again.
    ///
    /// # Errors
    /// As for [`alloc_raw`](#method.alloc_raw). The block is then as it was.
    #[track_caller]
    pub unsafe fn realloc_raw(
        &self,
        block: NonNull<u8>,
        layout: Layout,
    ) -> Result<NonNull<u8>, Error> {
        let layout = self.admit(layout)?;
        // SAFETY: the caller's promise.
        unsafe { self.exclusive().reallocate(block, layout) }
    }

    /// Frees a block by its pointer alone, in O(1).
    ///
    /// Any aid but `scramble` turns a double or foreign free into a panic, unless the address has
    /// been handed out again.
    ///
    /// # Safety
    /// `block` is a live raw block of this allocator, and is not used again.
    #[inline]
    pub unsafe fn free_raw(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { self.exclusive().deallocate(block) }
    }

    #[inline]
    pub(super) fn exclusive(&self) -> Exclusive<'_, impl DerefMut<Target = Counted<L::Strategy>>> {
        let (backing, counted) = (&self.backing, self.core.0.acquire());
        Exclusive { backing, counted }
    }

    #[inline]
    fn admit(&self, layout: Layout) -> Result<Layout, Error> {
        L::admit(layout).inspect_err(|_| self.count_refusal())
    }

    /// Counts a request that is too large to put to the strategy.
    pub(in crate::fixed) fn count_refusal(&self) {
        self.core.0.acquire().stats.refusals += 1;
    }
}

impl<L: Lockable> Blocks for Fixed<Backing<'_>, AnyOrder<L>> {
    #[inline]
    fn take(&self, layout: Layout, type_name: &'static str, fill: Fill) -> NewBlock {
        let layout = self.admit(layout)?;
        self.exclusive().allocate(layout, type_name, fill)
    }

    unsafe fn retake(&self, block: NonNull<u8>, size: usize, new: Layout, fill: Fill) -> NewBlock {
        let (new, held) = (self.admit(new)?, self.exclusive());
        let (untouched, room) = (held.untouched(), held.usable_size(block.addr().get()));
        // SAFETY: the caller's promise, and the bytes from `size` up are new to the caller.
        unsafe {
            let moved = held.reallocate(block, new)?;
            // A move copies all that the block could hold, which may be more than is kept.
            let untouched = untouched.above(moved.addr().get() + room.unwrap_or(size));
            fill.write(untouched, moved, size..new.size());
            Ok(moved)
        }
    }
}

impl<L: Lockable> TakeBack for Fixed<Backing<'_>, AnyOrder<L>> {
    #[inline]
    unsafe fn take_back(&self, block: NonNull<u8>, _: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.free_raw(block) }
    }
}

impl<L: Lockable> From<Range<Address>> for AnyOrder<L> {
    fn from(range: Range<Address>) -> Self {
        Self(L::empty(range))
    }
}

impl<L: Lockable> Core for AnyOrder<L> {
    const HOLDS_REPORTS: bool = true;

    fn stats(&self) -> Stats {
        self.0.acquire().stats
    }

    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        self.0.acquire().check(backing)
    }
}

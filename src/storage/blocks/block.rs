//! The type of a store's blocks. No user can name it, so no call of the heap hands one out.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::heap::{Elements, Storable};

/// What a block's entries may take. With its header it still moves whole in a tick of 64 KiB.
pub(in crate::storage) const LONGEST_BLOCK_BYTES: usize = 32 << 10;

/// The memory of a block, until the heap is next borrowed exclusively.
pub(in crate::storage) type BlockMemory<C> = NonNull<[<C as BlockKind>::Unit]>;

/// How the bytes of one kind of block are laid out. A new block is all zeroes.
pub(in crate::storage) trait BlockKind {
    /// What the block is a run of.
    type Unit;
    /// What the directory keeps beside the block's handle. The default goes with no block.
    type Note: Copy + Default;

    /// The length of most blocks, if there is one. Those blocks are found in fewer steps.
    const USUAL_UNITS: Option<usize> = None;

    /// Whether the user chooses the blocks' numbers, which may then lie far apart.
    const IS_SPARSE: bool = false;

    /// The type of the store's values, for a block that holds them.
    fn value_name() -> &'static str {
        core::any::type_name::<Self>()
    }

    /// The note of a block that a store takes over.
    ///
    /// # Safety
    /// A block of this kind starts there, and nothing is changing it.
    unsafe fn read_note(_start: NonNull<u8>) -> Self::Note {
        Self::Note::default()
    }

    /// Drops the values. It does nothing if they have no destructor.
    ///
    /// # Safety
    /// A block of this kind starts there, and is not used again.
    unsafe fn drop_values(_start: NonNull<u8>) {}
}

/// A unit whose size is its alignment, which suits both `T` and a header.
#[repr(C, align(16))]
pub(in crate::storage) struct AlignedUnit<T> {
    aligned: [T; 0],
    bytes: [u8; 16],
}

/// It drops its own values, so a heap that is cleared or dropped needs no help from the store.
#[repr(C)]
pub(in crate::storage) struct StoreBlock<C: BlockKind> {
    owns: PhantomData<C>,
    memory: UnsafeCell<[MaybeUninit<C::Unit>]>,
}

// SAFETY: a block holds numbers and the values that `C` owns, and `&Block` gives out nothing.
unsafe impl<C: BlockKind + Send> Send for StoreBlock<C> {}
// SAFETY: as above.
unsafe impl<C: BlockKind + Sync> Sync for StoreBlock<C> {}

impl<C: BlockKind + Send + Sync + 'static> Storable for StoreBlock<C> {}

impl<C: BlockKind + 'static> Elements for StoreBlock<C> {
    type Element = C::Unit;

    fn name_for_users() -> &'static str {
        C::value_name()
    }

    #[inline]
    fn pointer_to_run(first: NonNull<u8>, count: usize) -> NonNull<Self> {
        let run = NonNull::slice_from_raw_parts(first, count).as_ptr();
        // SAFETY: the address is that of `first`, which is not null.
        unsafe { NonNull::new_unchecked(run as *mut Self) }
    }
}

impl<C: BlockKind> StoreBlock<C> {
    #[inline]
    pub(super) fn memory(block: NonNull<Self>) -> BlockMemory<C> {
        NonNull::slice_from_raw_parts(block.cast(), (block.as_ptr() as *mut [u8]).len())
    }
}

impl<C: BlockKind> Drop for StoreBlock<C> {
    fn drop(&mut self) {
        // SAFETY: this is such a block, and it is going away.
        unsafe { C::drop_values(NonNull::from(self).cast()) }
    }
}

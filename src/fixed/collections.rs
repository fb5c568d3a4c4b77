//! allocator-api2's `Allocator`, for shared references to the fixed allocators.
//!
//! Only references implement it: the borrow is what keeps a rewind or a drop from ending a block
//! that a collection still uses.
//!
//! A size of zero never reaches an allocator. allocator-api2's `Box` frees the dangling pointer of
//! an empty value that it never allocated, and its `Vec` forgets a block that it shrank to nothing.

use core::alloc::Layout;
use core::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};

use super::backing::RAW_BYTES;
use super::blocks::{Blocks, NewBlock, TakeBack};
use super::wrapper::Fixed;
use super::zeroing::Fill;

type AllocResult = Result<NonNull<[u8]>, AllocError>;

#[inline]
fn sized(block: NewBlock, layout: Layout) -> AllocResult {
    let block = block.or(Err(AllocError))?;
    Ok(NonNull::slice_from_raw_parts(block, layout.size()))
}

#[inline]
fn allocate(blocks: &impl Blocks, layout: Layout, fill: Fill) -> AllocResult {
    match layout.size() {
        0 => sized(Ok(layout.dangling_ptr()), layout),
        _ => sized(blocks.take(layout, RAW_BYTES, fill), layout),
    }
}

/// # Safety
/// Unless `old` is empty, `block` is live in `blocks` with it, and on success is not used again.
/// With zeroes, `new` is no smaller.
unsafe fn resize(
    blocks: &impl Blocks,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
    fill: Fill,
) -> AllocResult {
    match (old.size(), new.size()) {
        (0, _) => allocate(blocks, new, fill),
        (size, 0) => {
            // SAFETY: the caller's promise, and there are no bytes to keep.
            unsafe { blocks.take_back(block, size) };
            allocate(blocks, new, fill)
        }
        // SAFETY: the caller's promise.
        (size, _) => sized(unsafe { blocks.retake(block, size, new, fill) }, new),
    }
}

// SAFETY: a block stays valid until it is freed or the borrow ends, and every copy of the
// reference reaches the same allocator.
unsafe impl<B, C, S> Allocator for &Fixed<B, C, S>
where
    Fixed<B, C, S>: Blocks,
{
    #[inline]
    fn allocate(&self, layout: Layout) -> AllocResult {
        allocate(*self, layout, Fill::Anything)
    }

    #[inline]
    fn allocate_zeroed(&self, layout: Layout) -> AllocResult {
        allocate(*self, layout, Fill::Zeroes)
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: the caller promises a live block of this layout.
            unsafe { self.take_back(block, layout.size()) }
        }
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> AllocResult {
        // SAFETY: the caller promises a live block of the old layout.
        unsafe { resize(*self, block, old, new, Fill::Anything) }
    }

    unsafe fn grow_zeroed(&self, block: NonNull<u8>, old: Layout, new: Layout) -> AllocResult {
        // SAFETY: the caller promises a live block of the old layout, which is no larger.
        unsafe { resize(*self, block, old, new, Fill::Zeroes) }
    }

    unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> AllocResult {
        // SAFETY: the caller promises a live block of the old layout.
        unsafe { resize(*self, block, old, new, Fill::Anything) }
    }
}

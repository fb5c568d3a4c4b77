//! Aligning addresses, and blocks of the global allocator that are freed by pointer alone.
//!
//! Invariant: the bytes just below a block of [`alloc_aligned`] hold the layout of the whole
//! allocation, which starts [`lead`] bytes below the block.

use alloc::alloc::{alloc, dealloc};
use core::alloc::Layout;
use core::ptr::NonNull;

use crate::error::Error;

/// The first multiple of `align` at or above `address`.
///
/// It is `None` if `align` is not a power of two, or if the result does not fit.
///
/// ```
/// use reloc_heap::fixed::align_address;
///
/// assert_eq!(align_address(0x1001, 256), Some(0x1100));
/// assert_eq!(align_address(0x1001, 24), None);
/// assert_eq!(align_address(usize::MAX, 2), None);
/// ```
#[must_use]
pub const fn align_address(address: usize, align: usize) -> Option<usize> {
    if align.is_power_of_two() {
        address.checked_next_multiple_of(align)
    } else {
        None
    }
}

/// [`align_address`] for a pointer, which keeps its provenance.
#[must_use]
pub fn align_pointer<T>(pointer: *mut T, align: usize) -> Option<*mut T> {
    align_address(pointer.addr(), align).map(|address| pointer.with_addr(address))
}

/// Takes uninitialised bytes from the global allocator, at any alignment, for [`free_aligned`].
///
/// To do the same inside a fixed number of bytes, with stats, use a [`FreeList`](super::FreeList).
///
/// ```
/// use reloc_heap::fixed::{alloc_aligned, free_aligned};
///
/// let block = alloc_aligned(std::alloc::Layout::from_size_align(100, 4096)?)?;
/// assert_eq!(block.addr().get() % 4096, 0);
/// // SAFETY: the block is live and is not used again.
/// unsafe { free_aligned(block) };
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// [`Error::SystemMemory`] if the global allocator refuses.
pub fn alloc_aligned(layout: Layout) -> Result<NonNull<u8>, Error> {
    let requested = layout.size();
    let refused = Error::SystemMemory { requested };
    let (whole, offset) = Layout::new::<Layout>().extend(layout).or(Err(refused))?;
    debug_assert_eq!(offset, lead(whole));
    // SAFETY: the header makes the size more than zero.
    let start = NonNull::new(unsafe { alloc(whole) }).ok_or(refused)?;
    // SAFETY: the block is inside the allocation, with aligned room for the header below it.
    unsafe {
        let block = start.add(offset);
        block.cast::<Layout>().sub(1).write(whole);
        Ok(block)
    }
}

/// Frees a block of [`alloc_aligned`].
///
/// # Safety
/// `block` is a pointer that `alloc_aligned` returned, and not one made from a reference into the
/// block. It has not been freed, and is not used again.
pub unsafe fn free_aligned(block: NonNull<u8>) {
    // SAFETY: the caller's promise and the invariant.
    unsafe {
        let whole = block.cast::<Layout>().sub(1).read();
        dealloc(block.sub(lead(whole)).as_ptr(), whole);
    }
}

fn lead(whole: Layout) -> usize {
    size_of::<Layout>().next_multiple_of(whole.align())
}

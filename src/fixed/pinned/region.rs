//! The pinned region behind a lock.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::ops::{DerefMut, Range};

use super::unlocked::{c_aligned, empty_pages};
use crate::error::Error;
use crate::fixed::any_order::{AnyOrder, Counted, Lockable};
use crate::fixed::backing::{Address, Backing};
use crate::fixed::lock::Lock;
use crate::fixed::place::SlabPages;
use crate::fixed::wrapper::Fixed;

/// Memory for data that a third party points into. Threads can share it.
///
/// A stack hands out large blocks and pages, and pools on those pages serve sizes up to 256 bytes.
/// Blocks are freed in any order, and what they leave merges and serves any size. Every block is
/// aligned to at least 16. Below 64 KiB of capacity there are no pools, since half-empty pages
/// would cost more than headers.
///
/// One lock guards the region. A thread that finds it taken spins briefly, and then sleeps for some
/// microseconds between tries. Without the feature `std` it only spins.
///
/// ```
/// let region = reloc_heap::fixed::PinnedRegion::new(1 << 20)?;
/// let block = region.malloc(100);
/// assert!(!block.is_null());
/// // SAFETY: the block is live and is not used again.
/// unsafe { region.free(block) };
/// assert_eq!(region.stats().used_bytes, 0);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub type PinnedRegion<'buf> = Fixed<Backing<'buf>, AnyOrder<Lock<Counted<SlabPages>>>>;

impl Lockable for Lock<Counted<SlabPages>> {
    type Strategy = SlabPages;

    fn empty(range: Range<Address>) -> Self {
        Self::new(empty_pages(range))
    }

    #[inline]
    fn acquire(&self) -> impl DerefMut<Target = Counted<SlabPages>> {
        self.lock()
    }

    #[inline]
    fn admit(layout: Layout) -> Result<Layout, Error> {
        Ok(c_aligned(layout))
    }
}

impl fmt::Debug for PinnedRegion<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("PinnedRegion", f)
    }
}

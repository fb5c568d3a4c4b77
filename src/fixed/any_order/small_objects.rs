//! A pool for each small size: a slab allocator with size classes.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::cell::RefCell;
use core::fmt;
use core::ops::{DerefMut, Range};

use super::counted::Counted;
use super::methods::{AnyOrder, Lockable};
use crate::error::Error;
use crate::fixed::backing::{Address, Backing};
use crate::fixed::place::{LARGEST_SLOT, SlabPages};
use crate::fixed::wrapper::Fixed;

/// Blocks of up to 256 bytes with no header, allocated and freed in O(1).
///
/// Sizes round up to 2, 4 or a multiple of 8. Each has a pool that grows a page at a time, and an
/// empty page serves any other size. A block aligned past 16 takes a header, as in a
/// [`FreeList`](super::FreeList). A larger size is refused with `LimitExceeded`.
///
/// ```
/// let small = reloc_heap::fixed::SmallObjects::new(1 << 20)?;
/// let (flag, position) = (small.insert(7_u16)?, small.insert([0.0_f64; 3])?);
/// assert_eq!(small.stats().used_bytes, 2 + 24);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub type SmallObjects<'buf> = Fixed<Backing<'buf>, AnyOrder<RefCell<Counted<SlabPages>>>>;

impl SmallObjects<'_> {
    /// The size of the largest block, in bytes.
    pub const MAX_SIZE: usize = LARGEST_SLOT;
}

impl Lockable for RefCell<Counted<SlabPages>> {
    type Strategy = SlabPages;

    fn empty(range: Range<Address>) -> Self {
        Self::new(Counted::new(range.len(), SlabPages::new(range, true)))
    }

    #[inline]
    fn acquire(&self) -> impl DerefMut<Target = Counted<SlabPages>> {
        self.borrow_mut()
    }

    #[inline]
    fn admit(layout: Layout) -> Result<Layout, Error> {
        Error::check_limit("a small object's size", layout.size(), LARGEST_SLOT).map(|()| layout)
    }
}

impl fmt::Debug for SmallObjects<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("SmallObjects", f)
    }
}

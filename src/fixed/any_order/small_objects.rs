//! A pool for each small size.

use core::alloc::Layout;
use core::cell::RefCell;
use core::ops::DerefMut;

use super::allocator::AnyOrder;
use super::exclusive::Exclusive;
use super::methods::any_order_methods;
use crate::error::Error;
use crate::fixed::backing::{Backing, Loan};
use crate::fixed::family::{constructors, debug_as_stats, family_methods};
use crate::fixed::place::{LARGEST_SLOT, SlabPages};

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
pub struct SmallObjects<'buf> {
    core: RefCell<AnyOrder<'static, SlabPages>>,
    _loan: Loan<'buf>,
}

constructors!(SmallObjects);

impl<'buf> SmallObjects<'buf> {
    /// The size of the largest block, in bytes.
    pub const MAX_SIZE: usize = LARGEST_SLOT;

    fn on(backing: Backing<'buf>) -> Self {
        // SAFETY: both go into `Self`, and stay there.
        let (backing, _loan) = unsafe { backing.split_loan() };
        // SAFETY: the pages are new, and for that range.
        let core = unsafe { AnyOrder::new(backing, |range| SlabPages::new(range, true)) };
        Self {
            core: core.into(),
            _loan,
        }
    }

    any_order_methods!();
    family_methods!();
}

impl Exclusive for SmallObjects<'_> {
    type Strategy = SlabPages;

    #[inline]
    fn lock(&self) -> impl DerefMut<Target = AnyOrder<'static, SlabPages>> {
        self.core.borrow_mut()
    }

    #[inline]
    fn admit(&self, layout: Layout) -> Result<Layout, Error> {
        let admitted = Error::check_limit("a small object's size", layout.size(), Self::MAX_SIZE);
        admitted.inspect_err(|_| self.lock().count_refusal())?;
        Ok(layout)
    }
}

debug_as_stats!(SmallObjects);

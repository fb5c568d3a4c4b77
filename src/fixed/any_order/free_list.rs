//! Blocks of any size, freed in any order.

use core::cell::RefCell;
use core::ops::DerefMut;

use super::allocator::AnyOrder;
use super::exclusive::Exclusive;
use super::methods::any_order_methods;
use crate::fixed::backing::{Backing, Loan};
use crate::fixed::family::{constructors, debug_as_stats, family_methods};
use crate::fixed::place::{Fit, TaggedHoles};

/// Blocks of any size and alignment, freed in any order.
///
/// An allocation searches the holes and splits the one that it takes. A free merges with its
/// neighbours in O(1). A block has a one-word header and is rounded up to 16 bytes, with four words
/// as the least.
///
/// ```
/// use reloc_heap::fixed::{Fit, FreeList};
///
/// let list = FreeList::new(64 << 10)?.with_fit(Fit::Best);
/// let path = list.insert_slice(&[(0, 0), (3, 4)])?;
/// let cost = list.insert(5.0)?;
/// drop(path);
/// assert_eq!(*cost, 5.0);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct FreeList<'buf> {
    core: RefCell<AnyOrder<'static, TaggedHoles>>,
    _loan: Loan<'buf>,
}

constructors!(FreeList);

impl<'buf> FreeList<'buf> {
    fn on(backing: Backing<'buf>) -> Self {
        // SAFETY: both go into `Self`, and stay there.
        let (backing, _loan) = unsafe { backing.split_loan() };
        // SAFETY: the holes are new, and for that range.
        let core =
            unsafe { AnyOrder::new(backing, |range| TaggedHoles::new(range, Fit::default())) };
        Self {
            core: core.into(),
            _loan,
        }
    }

    /// Chooses which hole an allocation takes. The default is [`Fit::First`].
    #[must_use]
    pub fn with_fit(mut self, fit: Fit) -> Self {
        self.core.get_mut().set_fit(fit);
        self
    }

    any_order_methods!();
    family_methods!();
}

impl Exclusive for FreeList<'_> {
    type Strategy = TaggedHoles;

    #[inline]
    fn lock(&self) -> impl DerefMut<Target = AnyOrder<'static, TaggedHoles>> {
        self.core.borrow_mut()
    }
}

debug_as_stats!(FreeList);

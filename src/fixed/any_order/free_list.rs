//! Blocks of any size, freed in any order: first fit or best fit, with boundary tags.

#![forbid(unsafe_code)]

use core::cell::RefCell;
use core::fmt;
use core::ops::{DerefMut, Range};

use super::counted::Counted;
use super::methods::{AnyOrder, Lockable};
use crate::fixed::backing::{Address, Backing};
use crate::fixed::place::{Fit, TaggedHoles};
use crate::fixed::wrapper::Fixed;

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
pub type FreeList<'buf> = Fixed<Backing<'buf>, AnyOrder<RefCell<Counted<TaggedHoles>>>>;

impl FreeList<'_> {
    /// Chooses which hole an allocation takes. The default is [`Fit::First`].
    #[must_use]
    pub fn with_fit(self, fit: Fit) -> Self {
        self.exclusive().set_fit(fit);
        self
    }
}

impl Lockable for RefCell<Counted<TaggedHoles>> {
    type Strategy = TaggedHoles;

    fn empty(range: Range<Address>) -> Self {
        Self::new(Counted::new(
            range.len(),
            TaggedHoles::new(range, Fit::default()),
        ))
    }

    #[inline]
    fn acquire(&self) -> impl DerefMut<Target = Counted<TaggedHoles>> {
        self.borrow_mut()
    }
}

impl fmt::Debug for FreeList<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("FreeList", f)
    }
}

//! The ways to show a view its heap.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Deref;

use crate::heap::Heap;

/// Lends a heap to views alone, so that several [`Components`](crate::storage::Components) can be
/// changed at once.
///
/// What `Components::get` returns borrows only the heap, and so might outlive a borrow of its store.
/// This is the proof that no such reference is left: it is made from `&mut Heap`, and gives no
/// `&Heap` back. Every `view` and `view_mut` takes it, on any thread. Maps do not need it.
///
/// ```
/// use reloc_heap::Heap;
/// use reloc_heap::storage::{Components, StillHeap};
///
/// let mut heap = Heap::new(1 << 20)?;
/// let (mut chests, mut purses) = (Components::new(), Components::new());
/// let (chest, purse) = (chests.insert(&mut heap, 90)?, purses.insert(&mut heap, 5)?);
///
/// let still = StillHeap::new(&mut heap);
/// let (mut chests, mut purses) = (chests.view_mut(&still), purses.view_mut(&still));
/// purses[purse] += std::mem::take(&mut chests[chest]);
/// assert_eq!((chests[chest], purses[purse]), (0, 95));
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct StillHeap<'a>(&'a Heap);

/// What a view takes as its heap: a [`Heap`], a [`StillHeap`], or a pointer to one. It is sealed.
#[expect(
    private_bounds,
    reason = "a `StillHeap` must not give its heap to users"
)]
pub trait AsHeap: HeapSource {}

pub(in crate::storage) trait HeapSource {
    fn heap(&self) -> &Heap;
}

impl<'a> StillHeap<'a> {
    /// Keeps the heap for views, until the last of them ends.
    #[must_use]
    pub fn new(heap: &'a mut Heap) -> Self {
        Self(heap)
    }

    #[inline]
    pub(in crate::storage) fn into_heap(self) -> &'a Heap {
        self.0
    }
}

impl<'a> From<&'a mut Heap> for StillHeap<'a> {
    #[inline]
    fn from(heap: &'a mut Heap) -> Self {
        Self(heap)
    }
}

impl<'a> From<&'a StillHeap<'_>> for StillHeap<'a> {
    #[inline]
    fn from(still: &'a StillHeap<'_>) -> Self {
        Self(still.0)
    }
}

impl fmt::Debug for StillHeap<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StillHeap").field(self.0).finish()
    }
}

impl AsHeap for Heap {}
impl AsHeap for StillHeap<'_> {}
impl<P: Deref<Target: AsHeap>> AsHeap for P {}

impl HeapSource for Heap {
    #[inline]
    fn heap(&self) -> &Heap {
        self
    }
}

impl HeapSource for StillHeap<'_> {
    #[inline]
    fn heap(&self) -> &Heap {
        self.0
    }
}

impl<P: Deref<Target: HeapSource>> HeapSource for P {
    #[inline]
    fn heap(&self) -> &Heap {
        P::Target::heap(self)
    }
}

//! A count of a heap's moves, by which a store tells whether its cached pointers are still good.

/// Lasts until the defragmenter moves any byte of a heap. A store may cache its blocks' addresses for
/// that long, except for one that it resizes itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Epoch(usize);

impl Epoch {
    const STEP: usize = 4;
    pub(super) const FIRST: Self = Self(Self::STEP);

    /// That of a heap whose numbers have run out. It says nothing of where blocks are.
    pub(crate) const NONE: Self = Self(usize::MAX);

    #[inline]
    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(Self::STEP))
    }

    /// It is never zero. Except for [`NONE`](Self::NONE) it is even, and less than that by over one.
    #[inline]
    pub(crate) fn number(self) -> usize {
        self.0
    }
}

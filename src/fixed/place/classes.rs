//! The size classes that small blocks are rounded to.

use core::alloc::Layout;

use super::strategy::GRAIN;

pub(in crate::fixed) const LARGEST_SLOT: usize = 256;

/// A size of slot: 2 bytes, 4 bytes, or a multiple of 8.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Class(pub(super) usize);

impl Class {
    pub(super) const COUNT: usize = 2 + LARGEST_SLOT / 8;

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// The smallest class that serves `layout`, if any does.
    #[inline]
    pub(super) fn of(layout: Layout) -> Option<Self> {
        Self::of_word_or_more(layout).or_else(|| {
            let last = layout.size().saturating_sub(1) | (layout.align() - 1);
            match last {
                ..4 => Some(Self(last / 2)),
                _ => (last < GRAIN).then_some(Self(last / 8 + 2)),
            }
        })
    }

    /// The same in one comparison, but `None` also for an empty layout and for the tiny classes.
    #[inline]
    pub(super) fn of_word_or_more(layout: Layout) -> Option<Self> {
        // The offset of the last byte, once the size is padded to the alignment.
        let last = layout.size().wrapping_sub(1) | (layout.align() - 1);
        ((4..LARGEST_SLOT).contains(&last) && layout.align() <= GRAIN).then_some(Self(last / 8 + 2))
    }

    #[inline]
    pub(super) fn stride(self) -> usize {
        match self.0 {
            ..2 => 2 << self.0,
            _ => 8 * (self.0 - 1),
        }
    }
}

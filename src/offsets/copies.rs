//! The mover that only lists its copies.

use alloc::collections::VecDeque;

use super::handle::OffsetHandle;
use super::moved::MovedBlocks;
use crate::defrag::Mover;
use crate::error::Error;
use crate::fallible::try_reserve_queue;
use crate::space::{Extent, Granule, Offset, SlotIndex, Table, Units};

/// While this many copies wait, no call adds to them.
const MOST_UNTAKEN: usize = 1 << 14;

/// A copy that the owner of an [`OffsetHeap`](crate::OffsetHeap)'s memory has to carry out.
///
/// Its two ranges may overlap, as for `memmove`, unless the heap has frames in flight or
/// [disjoint copies](crate::OffsetHeapBuilder::disjoint_copies). All three fields are multiples of
/// the heap's granule, and `len` is never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OffsetCopy {
    /// Where the source starts.
    pub from: u64,
    /// Where the destination starts.
    pub to: u64,
    /// How long both are.
    pub len: u64,
}

impl OffsetCopy {
    /// One copy of both ranges, if they are neighbours that shift alike.
    #[inline]
    pub(super) fn joined_with(self, next: Self) -> Option<Self> {
        let (low, high) = match self.from < next.from {
            true => (self, next),
            false => (next, self),
        };
        let len = low.len + high.len;
        (low.from + low.len == high.from && low.to + low.len == high.to)
            .then_some(Self { len, ..low })
    }

    /// Whether it writes to what `other` reads.
    #[inline]
    fn feeds(self, other: Self) -> bool {
        self.to < other.from + other.len && other.from < self.to + self.len
    }
}

pub(super) struct Copies {
    pub(super) granule: Granule,
    pub(super) moved: MovedBlocks,
    pending: VecDeque<OffsetCopy>,
    may_overlap: bool,
}

impl Copies {
    pub(super) fn new(granule: Granule, may_overlap: bool) -> Self {
        Self {
            granule,
            moved: MovedBlocks::default(),
            pending: VecDeque::new(),
            may_overlap,
        }
    }

    #[inline]
    pub(super) fn position(&self, offset: Offset) -> u64 {
        self.granule.measure(offset - Offset(0))
    }

    #[inline]
    pub(super) fn copy(&self, from: Extent, to: Offset) -> OffsetCopy {
        OffsetCopy {
            from: self.position(from.start),
            to: self.position(to),
            len: self.granule.measure(from.len()),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.pending.len()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.pending.len() >= MOST_UNTAKEN
    }

    pub(super) fn take(&mut self) -> impl ExactSizeIterator<Item = OffsetCopy> {
        (0..self.pending.len()).map(|_| self.pending.pop_front().expect("it was counted"))
    }

    fn push(&mut self, from: Extent, to: Offset) {
        if from.start == to || from.is_empty() {
            return;
        }
        let copy = self.copy(from, to);
        if let Some(last) = self.pending.back_mut()
            && let Some(both) = last.joined_with(copy)
            && !last.feeds(copy)
            && (self.may_overlap || !both.feeds(both))
        {
            *last = both;
        } else {
            self.pending.push_back(copy);
        }
    }
}

impl Mover for Copies {
    const COPIES_AT_ONCE: bool = false;

    /// Listing a copy cannot fail, so its memory comes first.
    #[inline]
    fn prepare(&mut self, _range: Extent) -> Result<(), Error> {
        try_reserve_queue(&mut self.pending, 1)
    }

    #[inline]
    fn transfer(&mut self, old: Extent, new: Extent, kept: Units) {
        self.push(Extent::at(old.start, kept), new.start);
    }

    fn copy_piece(&mut self, old: Extent, new: Extent, done: Units, len: Units) {
        self.push(Extent::at(old.start + done, len), new.start + done);
    }

    #[inline]
    fn announce(&mut self, table: &Table, index: SlotIndex, _: Offset) {
        self.moved.note(OffsetHandle::of(table.key(index)));
    }
}

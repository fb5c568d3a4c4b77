//! The mover that only lists its copies.

use alloc::collections::VecDeque;

use super::handle::OffsetHandle;
use super::moved::MovedBlocks;
use crate::defrag::Move;
use crate::error::Error;
use crate::fallible::try_reserve_queue;
use crate::placement::{Ledger, Mover};
use crate::space::{Extent, Granule, Offset, Units};

/// While this many copies wait, no call adds to them.
const MOST_UNTAKEN: usize = 1 << 14;
/// The list keeps room for this many, which is more than the planner makes between two questions.
const SPARE: usize = 128;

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
    /// Why a move of the present call was given up, if the list could not grow.
    refusal: Option<Error>,
}

impl Copies {
    pub(super) fn new(granule: Granule, may_overlap: bool) -> Self {
        Self {
            granule,
            moved: MovedBlocks::default(),
            pending: VecDeque::new(),
            may_overlap,
            refusal: None,
        }
    }

    /// Listing a move cannot fail, so its memory comes first.
    #[inline]
    pub(super) fn reserve(&mut self, ledger: &Ledger) -> Result<(), Error> {
        self.refusal = None;
        self.moved.reserve(ledger.indices().size_hint().0)?;
        try_reserve_queue(&mut self.pending, SPARE)
    }

    pub(super) fn refusal(&self) -> Option<Error> {
        self.refusal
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
    fn prepare(&mut self, _range: Extent) -> Result<(), Error> {
        try_reserve_queue(&mut self.pending, SPARE).inspect_err(|&it| self.refusal = Some(it))
    }

    /// While the list is short of room, every move has to ask for more.
    fn ready_below(&self) -> Offset {
        match self.pending.capacity() - self.pending.len() >= SPARE {
            true => Offset::MAX,
            false => Offset(0),
        }
    }

    fn carry_out(&mut self, moves: &[Move]) {
        for planned in moves {
            let from = Extent::at(planned.from + planned.skipped, planned.copied);
            self.push(from, planned.to + planned.skipped);
        }
    }

    fn report(&mut self, ledger: &Ledger, moves: &[Move]) {
        for planned in moves.iter().filter(|planned| planned.arrives) {
            self.moved.note(OffsetHandle::of(ledger.key(planned.block)));
        }
    }

    fn refit(&mut self, old: Extent, new: Extent, kept: Units) {
        self.push(Extent::at(old.start, kept), new.start);
    }
}

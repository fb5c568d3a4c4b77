//! A bump allocator at each end of one backing: two stacks that grow towards each other.
//!
//! Invariants:
//! - `start <= low <= high <= end`. The bytes from `low` to `high` are in no live block.
//! - Each side's marker records and gap notes lie in its own taken bytes, and in no block.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;

use super::direction::Direction;
use super::markers::Markers;
use super::padding::Padding;
use crate::align::{fit_high, fit_low};
use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::backing::{Address, Backing, NONE, Records};
use crate::fixed::stats::Stats;
use crate::fixed::wrapper::Core;
use crate::fixed::zeroing::Untouched;

pub struct Bump {
    capacity: usize,
    low: Cell<Address>,
    high: Cell<Address>,
    pub(super) markers: Markers,
    /// The foot of each side's newest [`Padding`].
    newest_gap: [Cell<Address>; 2],
    /// The highest that each side has been. Like the peaks, it is noted before a top falls.
    reached: [Cell<Address>; 2],
    /// Peaks are noted only before a top falls, which keeps them off the path of an allocation.
    earlier_peak_bytes: Cell<usize>,
    recent_peak_bytes: Cell<usize>,
    refusals: Cell<u64>,
}

/// One side of a [`Bump`], with the bytes that it was made for.
#[derive(Clone, Copy)]
pub struct StackTop<'a> {
    pub(super) backing: &'a Backing<'a>,
    pub(super) bump: &'a Bump,
    pub(super) side: Direction,
}

/// An allocator that takes its blocks from one side.
pub(in crate::fixed) trait HasTop {
    fn top(&self) -> StackTop<'_>;
}

impl From<Range<Address>> for Bump {
    fn from(Range { start, end }: Range<Address>) -> Self {
        Self {
            capacity: end - start,
            low: Cell::new(start),
            high: Cell::new(end),
            markers: Markers::new(),
            newest_gap: [NONE; 2].map(Cell::new),
            reached: [start, end].map(Cell::new),
            earlier_peak_bytes: Cell::new(0),
            recent_peak_bytes: Cell::new(0),
            refusals: Cell::new(0),
        }
    }
}

impl Bump {
    #[inline]
    pub(super) fn top<'a>(&'a self, backing: &'a Backing<'a>, side: Direction) -> StackTop<'a> {
        StackTop {
            backing,
            bump: self,
            side,
        }
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        self.capacity - (self.high.get() - self.low.get())
    }

    /// The most bytes in use since the last call.
    pub(super) fn take_recent_peak(&self) -> usize {
        let recent = self.recent_peak_bytes.take().max(self.used_bytes());
        self.earlier_peak_bytes.update(|peak| peak.max(recent));
        recent
    }

    #[cold]
    pub(super) fn refuse(&self, layout: Layout) -> Error {
        self.refusals.update(|count| count + 1);
        self.stats().refusal(layout)
    }
}

impl<'a> StackTop<'a> {
    #[inline]
    fn cell(self) -> &'a Cell<Address> {
        match self.side {
            Direction::Low => &self.bump.low,
            Direction::High => &self.bump.high,
        }
    }

    #[inline]
    pub(super) fn height(self) -> Address {
        self.cell().get()
    }

    /// Before a top falls, call [`note_height`](Self::note_height).
    #[inline]
    pub(super) fn set_height(self, height: Address) {
        self.cell().set(height);
    }

    #[inline]
    pub(super) fn note_height(self) {
        let bump = self.bump;
        (bump.recent_peak_bytes).update(|peak| peak.max(bump.used_bytes()));
        bump.reached[self.side as usize].set(self.highest());
    }

    #[inline]
    fn highest(self) -> Address {
        let reached = self.bump.reached[self.side as usize].get();
        match self.side.is_above(reached, self.height()) {
            true => reached,
            false => self.height(),
        }
    }

    #[inline]
    fn bottom(self) -> Address {
        self.side.foot(&self.backing.range())
    }

    #[inline]
    pub(super) fn newest_gap(self) -> &'a Cell<Address> {
        &self.bump.newest_gap[self.side as usize]
    }

    #[inline]
    pub(super) fn records(self) -> Records<'a> {
        // SAFETY: markers and gaps write only taken bytes outside blocks, and read only their chains.
        unsafe { self.backing.records() }
    }

    /// What the next block need not zero.
    #[inline]
    pub(super) fn untouched(self) -> Untouched {
        let [low, high] =
            [Direction::Low, Direction::High].map(|side| Self { side, ..self }.highest());
        self.backing.untouched(low..high)
    }

    /// Where a block would go if this side were `base` high.
    #[inline]
    pub(super) fn fit_above(self, base: Address, layout: Layout) -> Option<Range<Address>> {
        let start = match self.side {
            Direction::Low => fit_low(base..self.bump.high.get(), layout),
            Direction::High => fit_high(self.bump.low.get()..base, layout),
        }?;
        Some(start..start + layout.size())
    }

    /// Takes bytes without making a block of them.
    #[inline]
    pub(super) fn push(self, layout: Layout) -> Option<Address> {
        let taken = self.fit_above(self.height(), layout)?;
        self.set_height(self.side.head(&taken));
        Some(taken.start)
    }

    /// Allocates a block that lasts until a rewind.
    #[inline]
    #[track_caller]
    pub(super) fn allocate(
        self,
        layout: Layout,
        type_name: &'static str,
    ) -> Result<NonNull<u8>, Error> {
        // SAFETY: `push` takes bytes from between the two tops.
        let block = unsafe {
            self.backing
                .hand_out(layout, type_name, |layout| self.push(layout))
        };
        block.ok_or_else(|| self.bump.refuse(layout))
    }

    /// Ends a block and leaves its bytes taken. If it was the newest, returns its foot.
    ///
    /// # Safety
    /// `block` is live on this side with `size` bytes, and is not used again.
    #[inline]
    pub(super) unsafe fn end_block(self, block: NonNull<u8>, size: usize) -> Option<Address> {
        let backing = self.backing;
        let extent = backing.extent_of(block, size);
        // SAFETY: the caller's promise.
        unsafe { backing.take_back(block) }?;
        backing.poison(extent.start, extent.len());
        (self.side.head(&extent) == self.height()).then(|| self.side.foot(&extent))
    }

    /// # Safety
    /// As for [`pop_to`](Self::pop_to), and no gap that is still in the chain lies above `height`.
    #[inline]
    pub(super) unsafe fn lower_to(self, height: Address) {
        self.note_height();
        // SAFETY: the caller's promise.
        unsafe {
            self.backing
                .take_back_all(self.side.between(height, self.height()))
        };
        self.set_height(height);
    }

    /// Frees everything that this side took since it was `height` high.
    ///
    /// # Safety
    /// `height` is in the bytes that this side took, and no byte in use and no record of a live
    /// marker lies above it.
    #[inline]
    pub(super) unsafe fn pop_to(self, height: Address) {
        let gap = self.newest_gap();
        while gap.get() != NONE && !self.side.is_above(height, gap.get()) {
            core::hint::cold_path();
            gap.update(|foot| Padding::read(self.records(), self.side, foot).older);
        }
        // SAFETY: the caller's promise.
        unsafe { self.lower_to(height) }
    }

    /// # Safety
    /// Nobody uses a block of this side.
    #[inline]
    pub(super) unsafe fn clear(self) {
        self.bump.markers.forget(self.side);
        self.newest_gap().set(NONE);
        // SAFETY: the caller's promise.
        unsafe { self.lower_to(self.bottom()) }
    }
}

impl Core for Bump {
    fn stats(&self) -> Stats {
        let noted = (self.earlier_peak_bytes.get()).max(self.recent_peak_bytes.get());
        Stats {
            capacity: self.capacity,
            used_bytes: self.used_bytes(),
            peak_used_bytes: noted.max(self.used_bytes()),
            refusals: self.refusals.get(),
        }
    }

    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        backing.check()?;
        for side in [Direction::Low, Direction::High] {
            let top = self.top(backing, side);
            let taken = side.between(top.bottom(), top.height());
            self.markers.check(top.records(), side, taken)?;
        }
        Ok(())
    }
}

impl Core for StackTop<'_> {
    fn stats(&self) -> Stats {
        self.bump.stats()
    }

    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        self.bump.check(backing)
    }
}

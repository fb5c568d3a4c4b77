//! An offset heap, and the calls on one of its blocks.

use alloc::boxed::Box;
use core::ops::Range;

use super::copies::Copies;
use super::handle::OffsetHandle;
use crate::defrag::{Access, Budget};
use crate::error::Error;
#[cfg(feature = "std")]
use crate::placement::Journal;
use crate::placement::{
    Event, Hopping, Journaling, Key, Kind, LONGEST_PARKED, Label, Ledger, Placement, ShortLen,
    Slot, Wanted, Wish,
};
use crate::space::{Align, Granule, Offset, Request, Units};

/// The space ends this far up at most, which leaves room to round an offset up to [`MAX_ALIGN`].
pub(super) const MAX_UNITS: Units = Units(3 << 30);
const MAX_ALIGN: Units = Units(1 << 30);

/// The one kind of block. Its count is the size that was asked for.
pub(super) const RANGE: Kind = Kind(1);
const ONLY_RANGE: Wanted<fn(Kind) -> bool> = Wanted::Only(RANGE);

/// A compacting heap of offsets, for memory that is not the crate's to touch, such as a GPU buffer.
///
/// It decides where each block lies, and lists the copies that its moves need. Carry those out, in
/// order, before you next write to the memory. Offsets count whatever you like: bytes, or vertices
/// of any size. `docs/gpu.md` shows it at work.
///
/// ```
/// use reloc_heap::{Budget, OffsetHeap};
///
/// let mut buffer = *b"........";
/// let mut space = OffsetHeap::builder(8).build()?;
/// let (first, second) = (space.alloc(3, 1)?, space.alloc(2, 1)?);
/// buffer[3..5].copy_from_slice(b"hi");
///
/// space.free(first)?;
/// space.defrag(Budget::bytes(64));
/// for copy in space.take_copies() {
///     let (from, to) = (copy.from as usize, copy.to as usize);
///     buffer.copy_within(from..from + copy.len as usize, to);
/// }
/// assert_eq!((space.range(second), &buffer[..2]), (Some(0..2), &b"hi"[..]));
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct OffsetHeap {
    pub(super) placement: Placement,
    /// Set if no block may slide.
    pub(super) hopping: Option<Box<Hopping>>,
    pub(super) copies: Copies,
    pub(super) journal: Journaling,
    /// The largest alignment that takes the short ways: the granule, or 0 while a trace is written.
    quick_align: u64,
}

/// Blocks.
impl OffsetHeap {
    pub(super) fn new(
        placement: Placement,
        hopping: Option<Box<Hopping>>,
        granule: Granule,
    ) -> Self {
        Self {
            placement,
            copies: Copies::new(granule, hopping.is_none()),
            hopping,
            journal: Journaling::default(),
            quick_align: granule.measure(Units(1)),
        }
    }

    /// Allocates a range of `size` that starts at a multiple of `align`. An empty block takes no
    /// room, and its range is `0..0`.
    ///
    /// It may move other blocks, within the `alloc_budget`. So take the copies before you fill it.
    ///
    /// # Errors
    /// - Those of [`Heap::alloc`](crate::Heap::alloc).
    /// - [`Error::NotPowerOfTwo`] if the alignment is none.
    /// - [`Error::InFlight`] if it needs a range that a frame may still read.
    /// - [`Error::UntakenCopies`] if it needs a move while too many copies wait.
    #[inline]
    pub fn alloc(&mut self, size: u64, align: u64) -> Result<OffsetHandle, Error> {
        let handle = match align.is_power_of_two() && align <= self.quick_align {
            true => self.alloc_ordinary(size),
            false => self.alloc_aligned(size, align),
        };
        let key = match handle {
            Some(handle) => handle.key(),
            None => self.alloc_with_care(size, align)?,
        };
        Ok(OffsetHandle::of(key))
    }

    /// Where the block lies now. The range is as long as was asked.
    #[inline]
    #[must_use]
    pub fn range(&self, handle: OffsetHandle) -> Option<Range<u64>> {
        range_in(self.placement.ledger(), self.copies.granule, handle)
    }

    /// Gives the block a new size, and keeps as much of its start as fits. The block may move.
    ///
    /// With frames in flight or disjoint copies, a block that cannot grow into the hole above it
    /// needs a free range of its whole new size.
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc), [`Error::InvalidHandle`] and [`Error::Pinned`].
    pub fn resize(&mut self, handle: OffsetHandle, size: u64) -> Result<(), Error> {
        let (key, slot) = self.resolve(handle)?;
        let mut wish = self.wish_for(size, self.placement.ledger().record(key).align);
        if self.copies.is_full() && size > slot.label.count() {
            return Err(self.untaken_copies());
        }
        self.begin_moves()?;
        let (placement, copies) = (&mut self.placement, &mut self.copies);
        let resized = if let Some(hopping) = &mut self.hopping {
            hopping.reserve_ghost()?;
            hopping.resize(placement, copies, key, wish)
        } else {
            wish.size = narrow(size.saturating_sub(slot.label.count()));
            placement.resize(copies, key, wish, Units::MAX).map(drop)
        };
        resized.map_err(|error| copies.refusal().unwrap_or(error))?;
        if placement.ledger().slot(key).offset != slot.offset {
            copies.moved.note(handle);
        }
        let (id, size) = (key.id(), narrow(size));
        self.journal.note(Event::Resize { id, size });
        Ok(())
    }

    /// Frees the block. With frames in flight, its range is free once they have ended.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::Pinned`]. With frames in
    /// flight, [`Error::SystemMemory`] if the list of ranges in flight cannot grow.
    #[inline]
    pub fn free(&mut self, handle: OffsetHandle) -> Result<(), Error> {
        let key = handle.key();
        match (self.placement.ledger()).get_common(key, ONLY_RANGE) {
            Some(slot) if self.quick_align > 0 => self.free_ordinary(key, slot),
            _ => self.free_with_care(handle),
        }
    }

    /// Says that the block's contents change, by an upload or by a shader.
    ///
    /// A block that is larger than the budget is copied over several ticks, and stays at its old
    /// range until the last piece. This call ends such a copy, so that the write is not lost. Make
    /// it for every write that comes after a move could have begun: a block that is filled once,
    /// before the next `alloc`, `resize` or tick, needs none.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block.
    #[inline]
    pub fn mark_written(&mut self, handle: OffsetHandle) -> Result<(), Error> {
        let (key, slot) = self.resolve(handle)?;
        self.placement.touch(key, slot, Access::Exclusive);
        Ok(())
    }

    /// Keeps the block where it is until as many calls of [`unpin`](Self::unpin), and returns its
    /// range. Meanwhile it can be written to at any time, but not freed or resized.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`], and [`Error::LimitExceeded`] for more than 65,535 pins on a block.
    pub fn pin(&mut self, handle: OffsetHandle) -> Result<Range<u64>, Error> {
        self.placement.pin(self.resolve(handle)?.0)?;
        self.range(handle).ok_or(Error::InvalidHandle)
    }

    /// Takes one pin off the block.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] and [`Error::NotPinned`].
    pub fn unpin(&mut self, handle: OffsetHandle) -> Result<(), Error> {
        self.placement.unpin(self.resolve(handle)?.0)?;
        if let Some(hopping) = &mut self.hopping {
            hopping.note_unpin();
        }
        Ok(())
    }

    /// Most blocks need only a parked block or a hole. Unlike a key, a handle returns in registers.
    #[inline]
    fn alloc_ordinary(&mut self, size: u64) -> Option<OffsetHandle> {
        let (len, label) = (self.copies.granule.holding(size), Label::new(RANGE, size));
        let parked = ShortLen::new(len, LONGEST_PARKED).and_then(|len| match &mut self.hopping {
            None => Some(self.placement.unpark(len, label)?.0),
            Some(hopping) => hopping.unpark(&mut self.placement, len, label),
        });
        parked
            .map(OffsetHandle::of)
            .or_else(|| self.alloc_in_hole(len, size))
    }

    #[inline(never)]
    fn alloc_in_hole(&mut self, len: Units, size: u64) -> Option<OffsetHandle> {
        let (placement, label) = (&mut self.placement, Label::new(RANGE, size));
        Some(OffsetHandle::of(match &mut self.hopping {
            _ if len == Units::ZERO => return None,
            None => placement.allocate_ordinary(len, label, Offset::MAX)?.0,
            Some(hopping) => hopping.allocate_in_hole(placement, Request::unaligned(len), label)?,
        }))
    }

    /// The same, for an alignment above the granule.
    #[inline(never)]
    fn alloc_aligned(&mut self, size: u64, align: u64) -> Option<OffsetHandle> {
        let Wish { request, label, .. } = self.wish_for(size, self.align_of(align).ok()?);
        Some(OffsetHandle::of(match &mut self.hopping {
            _ if size == 0 || self.journal.is_on() => return None,
            None => self.placement.allocate_aligned(request, label)?,
            Some(hopping) => hopping.allocate_in_hole(&mut self.placement, request, label)?,
        }))
    }

    #[inline(never)]
    fn alloc_with_care(&mut self, size: u64, align: u64) -> Result<Key, Error> {
        let wish = self.wish_for(size, self.align_of(align)?);
        let key = match self.copies.is_full() {
            false => self.allocate(wish)?,
            true => self.allocate_without_moves(wish)?,
        };
        let (id, size, align) = (key.id(), narrow(size), narrow(align));
        self.journal.note(Event::Alloc { id, size, align });
        Ok(key)
    }

    #[inline]
    fn free_ordinary(&mut self, key: Key, slot: Slot) -> Result<(), Error> {
        let len = self.copies.granule.holding(slot.label.count());
        match &mut self.hopping {
            None => (self.placement).free_ordinary(key, ShortLen::new(len, LONGEST_PARKED)),
            Some(hopping) => {
                hopping.reserve_ghost()?;
                hopping.free_ordinary(&mut self.placement, key, len);
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn free_with_care(&mut self, handle: OffsetHandle) -> Result<(), Error> {
        let (key, slot) = self.resolve(handle)?;
        if self.placement.is_pinned(key, slot) {
            return Err(Error::Pinned);
        }
        match &mut self.hopping {
            None => self.placement.free(key),
            Some(hopping) => {
                hopping.reserve_ghost()?;
                hopping.free(&mut self.placement, key);
            }
        }
        self.journal.note(Event::Free { id: key.id() });
        Ok(())
    }

    #[cold]
    fn allocate_without_moves(&mut self, wish: Wish) -> Result<Key, Error> {
        let budget = self.placement.alloc_budget();
        self.placement.set_alloc_budget(Budget::ZERO);
        let result = self.allocate(wish);
        self.placement.set_alloc_budget(budget);
        result.map_err(|error| match error {
            Error::Fragmented { .. } => self.untaken_copies(),
            error => error,
        })
    }

    fn allocate(&mut self, wish: Wish) -> Result<Key, Error> {
        self.begin_moves()?;
        let (placement, copies) = (&mut self.placement, &mut self.copies);
        let key = match &mut self.hopping {
            None => placement.allocate(copies, wish).map(|(key, _)| key),
            Some(hopping) => hopping.allocate(placement, copies, wish),
        };
        key.map_err(|error| copies.refusal().unwrap_or(error))
    }

    pub(super) fn untaken_copies(&self) -> Error {
        let copies = self.copies.len();
        Error::UntakenCopies { copies }
    }

    #[inline]
    fn resolve(&self, handle: OffsetHandle) -> Result<(Key, Slot), Error> {
        let slot = slot_in(self.placement.ledger(), handle);
        Ok((handle.key(), slot.ok_or(Error::InvalidHandle)?))
    }

    #[inline]
    pub(super) fn align_of(&self, align: u64) -> Result<Align, Error> {
        let granule = self.copies.granule;
        Error::check_power_of_two("an alignment", align)?;
        Error::check_wide_limit("an alignment", align, granule.measure(MAX_ALIGN))?;
        Ok(granule.align(align))
    }

    #[inline]
    pub(super) fn wish_for(&self, size: u64, align: Align) -> Wish {
        let len = self.copies.granule.holding(size);
        Wish {
            request: Request { len, align },
            lead: Units::ZERO,
            label: Label::new(RANGE, size),
            size: narrow(size),
        }
    }
}

/// What a trace is written from.
#[cfg(feature = "std")]
impl OffsetHeap {
    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        self.journal.get()
    }

    /// Its granule, its frames in flight, and whether its copies are disjoint.
    pub(crate) fn recorded_settings(&self) -> (u64, u32, bool) {
        let frames = self.hopping.as_deref().map_or(0, Hopping::frames);
        (
            self.copies.granule.measure(Units(1)),
            frames,
            self.hopping.is_some(),
        )
    }

    /// Sets the journal. A new one first hears of the blocks that are live, in address order.
    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        // Its destructor is code of the user, so it runs last.
        let _earlier = self.journal.replace(journal);
        let (ledger, granule) = (self.placement.ledger(), self.copies.granule);
        self.quick_align = granule.measure(Units((!self.journal.is_on()).into()));
        for key in ledger.movable_keys() {
            if let Some(slot) = slot_in(ledger, OffsetHandle::of(key)) {
                let (id, size) = (key.id(), narrow(slot.label.count()));
                let align = granule.size(ledger.record(key).align.units());
                self.journal.note(Event::Alloc { id, size, align });
            }
        }
    }
}

#[inline]
fn slot_in(ledger: &Ledger, handle: OffsetHandle) -> Option<Slot> {
    ledger.get_as(handle.key(), ONLY_RANGE)
}

#[inline]
pub(super) fn range_in(
    ledger: &Ledger,
    granule: Granule,
    handle: OffsetHandle,
) -> Option<Range<u64>> {
    let slot = slot_in(ledger, handle)?;
    let start = granule.measure(slot.offset - Offset(0));
    Some(start..start + slot.label.count())
}

#[inline]
fn narrow(size: u64) -> usize {
    usize::try_from(size).unwrap_or(usize::MAX)
}

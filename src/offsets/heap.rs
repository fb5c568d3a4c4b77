//! An offset heap, and the calls on one of its blocks.

#[cfg(feature = "std")]
use alloc::boxed::Box;
use core::ops::Range;

use super::copies::Copies;
use super::handle::OffsetHandle;
use crate::defrag::{Access, Budget};
use crate::error::Error;
#[cfg(feature = "std")]
use crate::placement::Journal;
use crate::placement::{Event, Journaling, Placement};
use crate::space::{
    Align, Block, Flags, Header, Key, LONGEST_LISTED, Offset, SlotList, Table, Tag, Units,
};

/// The space ends this far up at most, which leaves room to round an offset up to [`MAX_ALIGN`].
pub(super) const MAX_UNITS: Units = Units(3 << 30);
const MAX_ALIGN: Units = Units(1 << 30);

/// The one type of block.
const RANGE: Tag = Tag(1);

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
    pub(super) copies: Copies,
    pub(super) journal: Journaling,
    /// The largest alignment that takes the fast paths: the granule, or 0 with frames in flight and while a
    /// trace is written.
    quick_align: u64,
}

/// Blocks.
impl OffsetHeap {
    pub(super) fn new(placement: Placement) -> Self {
        let mut heap = Self {
            copies: Copies::new(placement.table().granule(), placement.moves().may_slide),
            placement,
            journal: Journaling::default(),
            quick_align: 0,
        };
        heap.choose_paths();
        heap
    }

    fn choose_paths(&mut self) {
        let is_quick = !self.journal.is_on() && self.placement.space().frames_in_flight() == 0;
        self.quick_align = self.copies.granule.measure(Units(is_quick.into()));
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
        let is_ordinary = align.is_power_of_two() && align <= self.quick_align;
        let handle = is_ordinary.then(|| self.alloc_ordinary(size)).flatten();
        handle.map_or_else(|| self.alloc_slowly(size, align), Ok)
    }

    /// Where the block lies now. The range is as long as was asked.
    #[inline]
    #[must_use]
    pub fn range(&self, handle: OffsetHandle) -> Option<Range<u64>> {
        range_in(self.placement.table(), handle)
    }

    /// Gives the block a new size, and keeps as much of its start as fits. The block may move.
    ///
    /// With frames in flight or disjoint copies, a block that cannot grow into the hole above it
    /// needs a free range of its whole new size.
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc), [`Error::InvalidHandle`] and [`Error::Pinned`].
    pub fn resize(&mut self, handle: OffsetHandle, size: u64) -> Result<(), Error> {
        let (key, old) = self.resolve(handle)?;
        let header = header_for(size, old.header.flags.align());
        if self.copies.is_full() && size > old.header.size {
            return Err(self.untaken_copies());
        }
        self.begin_moves()?;
        (self.placement).resize(&mut self.copies, key, header, Units::MAX)?;
        if self.placement.table().block(key.index).offset != old.offset {
            self.copies.moved.note(handle);
        }
        self.journal.note(Event::Resize {
            id: key.index,
            size: narrow(size),
        });
        Ok(())
    }

    /// Frees the block. With frames in flight, its range is free once they have ended.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::Pinned`].
    #[inline]
    pub fn free(&mut self, handle: OffsetHandle) -> Result<(), Error> {
        let key = handle.key();
        let block = self
            .placement
            .table()
            .get_within(key, Some(RANGE), Flags::NONE);
        let Some(Block { header, .. }) = block.filter(|_| self.quick_align > 0) else {
            return self.free_slowly(handle);
        };
        let list = SlotList::holding(header.size, self.copies.granule, LONGEST_LISTED);
        if !list.is_some_and(|list| self.placement.cache(list, key)) {
            self.free_uncached(key, header.size as u32);
        }
        Ok(())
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
        let (key, block) = self.resolve(handle)?;
        self.placement.touch(key, block.header, Access::Exclusive);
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
        self.placement.unpin(self.resolve(handle)?.0)
    }

    /// Most blocks need only a freed block or a hole. Unlike a key, a handle returns in registers.
    #[inline]
    fn alloc_ordinary(&mut self, size: u64) -> Option<OffsetHandle> {
        let size = u32::try_from(size).ok()?;
        let list = SlotList::holding(size.into(), self.copies.granule, LONGEST_LISTED);
        match list.and_then(|list| self.placement.reuse(list, size, RANGE)) {
            Some((key, _)) => Some(OffsetHandle::of(key)),
            None => self.alloc_in_hole(size),
        }
    }

    #[inline(never)]
    fn alloc_in_hole(&mut self, size: u32) -> Option<OffsetHandle> {
        let (header, granule) = (
            header_for((size > 0).then_some(size)?.into(), Align::UNIT),
            self.copies.granule,
        );
        let (list, request) = (SlotList::of(header, granule), header.request(granule));
        let (key, _) = self
            .placement
            .allocate_in_hole(list, header, request, Offset::MAX)?;
        Some(OffsetHandle::of(key))
    }

    #[inline(never)]
    fn alloc_slowly(&mut self, size: u64, align: u64) -> Result<OffsetHandle, Error> {
        let header = header_for(size, self.align_of(align)?);
        self.begin_moves()?;
        let key = match self.copies.is_full() {
            false => self.placement.allocate(&mut self.copies, header)?.0,
            true => self.allocate_without_moves(header)?,
        };
        let (id, size, align) = (key.index, narrow(size), narrow(align));
        self.journal.note(Event::Alloc { id, size, align });
        Ok(OffsetHandle::of(key))
    }

    #[inline(never)]
    fn free_uncached(&mut self, key: Key, size: u32) {
        self.placement.free_uncached(key, size, self.copies.granule);
    }

    #[inline(never)]
    fn free_slowly(&mut self, handle: OffsetHandle) -> Result<(), Error> {
        let (key, Block { header, .. }) = self.resolve(handle)?;
        if header.flags.has(Flags::PINNED) {
            return Err(Error::Pinned);
        }
        self.placement.free(key, header);
        self.journal.note(Event::Free { id: key.index });
        Ok(())
    }

    #[cold]
    fn allocate_without_moves(&mut self, header: Header) -> Result<Key, Error> {
        let budget = self.placement.alloc_budget();
        self.placement.set_alloc_budget(Budget::ZERO);
        let result = self.placement.allocate(&mut self.copies, header);
        self.placement.set_alloc_budget(budget);
        match result {
            Err(Error::Fragmented { .. }) => Err(self.untaken_copies()),
            result => Ok(result?.0),
        }
    }

    pub(super) fn untaken_copies(&self) -> Error {
        let copies = self.copies.len();
        Error::UntakenCopies { copies }
    }

    #[inline]
    fn resolve(&self, handle: OffsetHandle) -> Result<(Key, Block), Error> {
        let block = self.placement.table().get(handle.key(), Some(RANGE));
        Ok((handle.key(), block.ok_or(Error::InvalidHandle)?))
    }

    #[inline]
    pub(super) fn align_of(&self, align: u64) -> Result<Align, Error> {
        let granule = self.copies.granule;
        Error::check_power_of_two("an alignment", align)?;
        Error::check_wide_limit("an alignment", align, granule.measure(MAX_ALIGN))?;
        Ok(granule.align(align))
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
        let (frames, is_disjoint) = (
            self.placement.space().frames_in_flight(),
            !self.placement.moves().may_slide,
        );
        (self.copies.granule.measure(Units(1)), frames, is_disjoint)
    }

    /// Sets the journal. A new one first hears of the blocks that are live, in address order.
    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        // Its destructor is code of the user, so it runs last.
        let _earlier = self.journal.replace(journal);
        self.choose_paths();
        for Key { index: id, .. } in self.placement.space().movable_keys() {
            let header = self.placement.table().header(id);
            let (size, align) = (
                narrow(header.size),
                self.copies.granule.size(header.flags.align().units()),
            );
            self.journal.note(Event::Alloc { id, size, align });
        }
    }
}

#[inline]
pub(super) fn header_for(size: u64, align: Align) -> Header {
    Header {
        size,
        tag: RANGE,
        flags: Flags::aligned(align).with(Flags::EMPTY, size == 0),
    }
}

#[inline]
pub(super) fn range_in(table: &Table, handle: OffsetHandle) -> Option<Range<u64>> {
    let block = table.get(handle.key(), Some(RANGE))?;
    let start = table.granule().measure(block.offset - Offset(0));
    Some(start..start + block.header.size)
}

#[inline]
fn narrow(size: u64) -> usize {
    usize::try_from(size).unwrap_or(usize::MAX)
}

//! One entry of a directory, and the way from it to its block.
//!
//! Invariants:
//! - An entry's bookmark was set for the block that it has, at the length that it has, while its
//!   directory's lease was the heap's. So a bookmark of this epoch needs no other check.
//! - That goes for the block's type too, because the projection `C::Note` makes a store invariant in
//!   the type of its values.
//! - No bookmark is set unless [`can_count_ones`], so a look-up that has one need not ask again.

#![allow(unsafe_code)]

use core::ops::{Index, IndexMut};
use core::ptr::NonNull;

use bytemuck::Pod;

use super::block::{Block, Contents, Room};
use super::bookmark::Bookmark;
use super::processor::can_count_ones;
use super::table::NumberedTable;
use crate::handle::Handle;
use crate::heap::{Epoch, Heap, Lease, Stores};

pub(super) struct Entry<C: Contents> {
    bookmark: Bookmark,
    block: Handle<Block<C>>,
    /// The length of the block. It is zero if the handle is null.
    units: u32,
    pub(super) note: C::Note,
}

/// A directory's entries, and the lease under which their blocks are live.
pub(super) struct LeasedEntries<C: Contents> {
    pub(super) table: NumberedTable<Entry<C>>,
    pub(super) lease: Lease,
}

/// A directory together with a heap. With any heap but its own, no entry has a block.
pub(in crate::storage) struct Blocks<'a, C: Contents> {
    near: &'a [Entry<C>],
    epoch: Epoch,
    all: &'a LeasedEntries<C>,
    heap: &'a Heap,
}

impl<C: Contents> Default for Entry<C> {
    fn default() -> Self {
        Self {
            bookmark: Bookmark::default(),
            block: Handle::default(),
            units: 0,
            note: C::Note::default(),
        }
    }
}

impl<C: Contents> LeasedEntries<C> {
    #[inline]
    pub(super) fn find_far(&self, number: usize) -> Option<usize> {
        C::IS_SPARSE.then(|| self.table.find_far(number))?
    }

    #[inline]
    fn get(&self, number: usize) -> Option<&Entry<C>> {
        (self.table.near.get(number)).or_else(|| Some(&self.table.far[self.find_far(number)?].1))
    }
}

impl<C: Contents> Index<usize> for LeasedEntries<C> {
    type Output = Entry<C>;

    #[inline]
    fn index(&self, number: usize) -> &Entry<C> {
        self.get(number).expect("it has an entry")
    }
}

impl<C: Contents> IndexMut<usize> for LeasedEntries<C> {
    #[inline]
    fn index_mut(&mut self, number: usize) -> &mut Entry<C> {
        if number < self.table.near.len() {
            return &mut self.table.near[number];
        }
        let at = self.find_far(number).expect("it has an entry");
        &mut self.table.far[at].1
    }
}

impl<C: Contents> Entry<C> {
    pub(super) fn block(&self) -> Handle<Block<C>> {
        self.block
    }

    #[inline]
    fn is_unusual(&self) -> bool {
        C::USUAL_UNITS.is_some_and(|usual| usual != self.units as usize)
    }

    /// Must follow each allocation, resize and free. No block of a heap has 2³² units of 16 bytes,
    /// and blocks of shorter units are short.
    pub(super) fn hold(&mut self, block: Handle<Block<C>>, units: usize) {
        (self.block, self.units) = (block, units as u32);
        self.bookmark = Bookmark::default();
    }
}

impl<C: Contents + Send + Sync + 'static> LeasedEntries<C> {
    #[cold]
    #[inline(never)]
    fn locate(
        &self,
        number: usize,
        heap: &Heap,
        may_write: bool,
    ) -> Option<(NonNull<u8>, &C::Note)> {
        let is_ours = self.lease == heap.tenancy().lease();
        let entry = self.get(number).filter(|_| is_ours)?;
        let found = heap.locate(entry.block, may_write)?;
        if found.is_lasting && can_count_ones() {
            (entry.bookmark).set(heap.tenancy().epoch(), entry.is_unusual(), found.start);
        }
        Some((found.start, &entry.note))
    }
}

impl<'a, C: Contents> Blocks<'a, C> {
    #[inline]
    pub(super) fn new(all: &'a LeasedEntries<C>, heap: &'a Heap) -> Self {
        Self {
            near: &all.table.near,
            epoch: heap.tenancy().epoch(),
            all,
            heap,
        }
    }
}

impl<'a, C: Contents + Send + Sync + 'static> Blocks<'a, C> {
    /// One more than the highest number of an entry, or zero with another heap.
    #[inline]
    pub(in crate::storage) fn len(self) -> usize {
        let is_ours = self.all.lease == self.heap.tenancy().lease();
        if is_ours { self.all.table.end() } else { 0 }
    }

    /// The lowest number from `first` on that has an entry.
    #[inline]
    pub(in crate::storage) fn first_from(self, first: usize) -> Option<usize> {
        self.all.table.first_from(first)
    }

    /// The note of an entry that is not far.
    #[inline]
    pub(in crate::storage) fn note(self, number: usize) -> Option<C::Note> {
        Some(self.near.get(number)?.note)
    }

    /// Where the entry's block starts. The pointer is good for writes.
    #[inline]
    pub(in crate::storage) fn start(self, number: usize) -> Option<NonNull<u8>> {
        (self.known_start(number)).or_else(|| Some(self.start_anew(number, true)?.0))
    }

    /// Like [`start`](Self::start), for a caller that writes nothing. A copy in pieces goes on.
    #[inline]
    pub(in crate::storage) fn start_to_read(self, number: usize) -> Option<NonNull<u8>> {
        (self.known_start(number)).or_else(|| Some(self.start_anew(number, false)?.0))
    }

    /// Like [`start`](Self::start), but `None` also if the bookmark is old or the entry is far. It
    /// makes no call.
    #[inline]
    pub(in crate::storage) fn known_start(self, number: usize) -> Option<NonNull<u8>> {
        let entry = self.near.get(number)?;
        entry.bookmark.get(self.epoch, entry.is_unusual())
    }

    /// The units of a block that has the usual length, if its bookmark is of this epoch.
    #[inline]
    pub(in crate::storage) fn known_usual_units(self, number: usize) -> Option<&'a [C::Unit]>
    where
        C::Unit: Pod,
    {
        let start = self.near.get(number)?.bookmark.get(self.epoch, false)?;
        let room = NonNull::slice_from_raw_parts(start.cast(), C::USUAL_UNITS?);
        // SAFETY: as in `units`, and the bookmark shows the length.
        Some(unsafe { room.as_ref() })
    }

    #[inline]
    pub(in crate::storage) fn room(self, number: usize) -> Option<Room<C>> {
        Some(self.room_at(self.start(number)?, number))
    }

    #[inline]
    pub(in crate::storage) fn units(self, number: usize) -> Option<&'a [C::Unit]>
    where
        C::Unit: Pod,
    {
        // SAFETY: the units are initialised, and change only while the directory is not shared.
        Some(unsafe { self.room_at(self.start_to_read(number)?, number).as_ref() })
    }

    #[inline]
    fn room_at(self, start: NonNull<u8>, number: usize) -> Room<C> {
        NonNull::slice_from_raw_parts(start.cast(), self.all[number].units as usize)
    }

    /// Finds the block and its note through the heap's table, for a caller that has tried its bookmark.
    #[inline]
    pub(in crate::storage) fn start_anew(
        self,
        number: usize,
        may_write: bool,
    ) -> Option<(NonNull<u8>, &'a C::Note)> {
        let may_have_block = match self.near.get(number) {
            Some(entry) => entry.units != 0,
            None => C::IS_SPARSE && !self.all.table.far.is_empty(),
        };
        may_have_block.then(|| self.all.locate(number, self.heap, may_write))?
    }
}

impl<C: Contents> Clone for Blocks<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C: Contents> Copy for Blocks<'_, C> {}

//! One entry of a directory, and the way from it to its block.
//!
//! Invariants:
//! - An entry's pointer was cached for the block that it has, at the length that it has. A directory
//!   meets only its own heap, so a pointer of this epoch needs no other check.
//! - That goes for the block's type too, because the projection `C::Note` makes a store invariant in
//!   the type of its values.
//! - No pointer is cached unless [`can_count_ones`], so a look-up that has one need not ask again.

#![allow(unsafe_code)]

use core::ops::{Index, IndexMut};
use core::ptr::NonNull;

use bytemuck::Pod;

use super::block::{BlockKind, BlockMemory, StoreBlock};
use super::epoch_pointer::EpochPointer;
use super::intrinsics::can_count_ones;
use super::table::NumberedTable;
use crate::defrag::Access;
use crate::handle::Handle;
use crate::heap::{Epoch, Heap};

pub(super) struct DirectoryEntry<C: BlockKind> {
    pointer: EpochPointer,
    block: Handle<StoreBlock<C>>,
    /// The length of the block. It is zero if the handle is null, or was read and is not taken over yet.
    units: u32,
    pub(super) note: C::Note,
}

pub(super) struct EntryTable<C: BlockKind> {
    pub(super) table: NumberedTable<DirectoryEntry<C>>,
}

/// A directory together with its heap.
pub(in crate::storage) struct DirectoryOn<'a, C: BlockKind> {
    near: &'a [DirectoryEntry<C>],
    epoch: Epoch,
    all: &'a EntryTable<C>,
    heap: &'a Heap,
    /// Whether the pointers that it gives are to be good for writes.
    may_write: bool,
}

impl<C: BlockKind> Default for DirectoryEntry<C> {
    fn default() -> Self {
        Self {
            pointer: EpochPointer::default(),
            block: Handle::default(),
            units: 0,
            note: C::Note::default(),
        }
    }
}

/// The copy has no cached pointer.
impl<C: BlockKind> Clone for DirectoryEntry<C> {
    fn clone(&self) -> Self {
        Self {
            pointer: EpochPointer::default(),
            ..*self
        }
    }
}

impl<C: BlockKind> EntryTable<C> {
    #[inline]
    pub(super) fn find_far(&self, number: usize) -> Option<usize> {
        C::IS_SPARSE.then(|| self.table.find_far(number))?
    }

    #[inline]
    fn get(&self, number: usize) -> Option<&DirectoryEntry<C>> {
        (self.table.near.get(number)).or_else(|| Some(&self.table.far[self.find_far(number)?].1))
    }
}

impl<C: BlockKind> Index<usize> for EntryTable<C> {
    type Output = DirectoryEntry<C>;

    #[inline]
    fn index(&self, number: usize) -> &DirectoryEntry<C> {
        self.get(number).expect("it has an entry")
    }
}

impl<C: BlockKind> IndexMut<usize> for EntryTable<C> {
    #[inline]
    fn index_mut(&mut self, number: usize) -> &mut DirectoryEntry<C> {
        if number < self.table.near.len() {
            return &mut self.table.near[number];
        }
        let at = self.find_far(number).expect("it has an entry");
        &mut self.table.far[at].1
    }
}

impl<C: BlockKind> DirectoryEntry<C> {
    pub(super) fn block(&self) -> Handle<StoreBlock<C>> {
        self.block
    }

    pub(super) fn has_block(&self) -> bool {
        self.units != 0
    }

    #[inline]
    fn is_unusual(&self) -> bool {
        C::USUAL_UNITS.is_some_and(|usual| usual != self.units as usize)
    }

    /// Must follow each allocation, resize and free. No block of a heap has 2³² units of 16 bytes,
    /// and blocks of shorter units are short.
    pub(super) fn hold(&mut self, block: Handle<StoreBlock<C>>, units: usize) {
        (self.block, self.units) = (block, units as u32);
        self.pointer = EpochPointer::default();
    }
}

impl<C: BlockKind + Send + Sync + 'static> EntryTable<C> {
    #[cold]
    #[inline(never)]
    fn locate(
        &self,
        number: usize,
        heap: &Heap,
        may_write: bool,
    ) -> Option<(NonNull<u8>, &C::Note)> {
        let entry = self.get(number)?;
        let found = heap.locate(entry.block, may_write.then_some(Access::Shared))?;
        let start = found.contents.cast();
        if found.is_lasting && can_count_ones() {
            (entry.pointer).set(heap.epoch(), entry.is_unusual(), start);
        }
        Some((start, &entry.note))
    }
}

impl<'a, C: BlockKind> DirectoryOn<'a, C> {
    #[inline]
    pub(super) fn new(all: &'a EntryTable<C>, heap: &'a Heap) -> Self {
        Self {
            near: &all.table.near,
            epoch: heap.epoch(),
            all,
            heap,
            may_write: true,
        }
    }

    /// For a caller that writes only if `may_write`, or through shared references. Otherwise a copy in
    /// pieces goes on.
    #[inline]
    pub(in crate::storage) fn with_writes(self, may_write: bool) -> Self {
        Self { may_write, ..self }
    }
}

impl<'a, C: BlockKind + Send + Sync + 'static> DirectoryOn<'a, C> {
    /// One more than the highest number of an entry.
    #[inline]
    pub(in crate::storage) fn len(self) -> usize {
        self.all.table.end()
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

    /// Where the entry's block starts.
    #[inline]
    pub(in crate::storage) fn start(self, number: usize) -> Option<NonNull<u8>> {
        (self.known_start(number)).or_else(|| Some(self.start_anew(number)?.0))
    }

    /// Like [`start`](Self::start), for a caller that writes nothing.
    #[inline]
    pub(in crate::storage) fn start_to_read(self, number: usize) -> Option<NonNull<u8>> {
        self.with_writes(false).start(number)
    }

    /// Like [`start`](Self::start), but `None` also if the cached pointer is old or the entry is far. It
    /// makes no call.
    #[inline]
    pub(in crate::storage) fn known_start(self, number: usize) -> Option<NonNull<u8>> {
        let entry = self.near.get(number)?;
        entry.pointer.get(self.epoch, entry.is_unusual())
    }

    /// The units of a block that has the usual length, if its cached pointer is of this epoch.
    #[inline]
    pub(in crate::storage) fn known_usual_units(self, number: usize) -> Option<&'a [C::Unit]>
    where
        C::Unit: Pod,
    {
        let start = self.near.get(number)?.pointer.get(self.epoch, false)?;
        let memory = NonNull::slice_from_raw_parts(start.cast(), C::USUAL_UNITS?);
        // SAFETY: as in `units`, and the cached pointer shows the length.
        Some(unsafe { memory.as_ref() })
    }

    #[inline]
    pub(in crate::storage) fn memory(self, number: usize) -> Option<BlockMemory<C>> {
        Some(self.memory_at(self.start(number)?, number))
    }

    #[inline]
    pub(in crate::storage) fn units(self, number: usize) -> Option<&'a [C::Unit]>
    where
        C::Unit: Pod,
    {
        // SAFETY: the units are initialised, and change only while the directory is not shared.
        Some(unsafe { self.memory_at(self.start_to_read(number)?, number).as_ref() })
    }

    #[inline]
    fn memory_at(self, start: NonNull<u8>, number: usize) -> BlockMemory<C> {
        NonNull::slice_from_raw_parts(start.cast(), self.all[number].units as usize)
    }

    /// Finds the block and its note through the heap's table, for a caller that has tried its cached pointer.
    #[inline]
    pub(in crate::storage) fn start_anew(
        self,
        number: usize,
    ) -> Option<(NonNull<u8>, &'a C::Note)> {
        let may_have_block = match self.near.get(number) {
            Some(entry) => entry.units != 0,
            None => C::IS_SPARSE && !self.all.table.far.is_empty(),
        };
        may_have_block.then(|| self.all.locate(number, self.heap, self.may_write))?
    }
}

impl<C: BlockKind> Clone for DirectoryOn<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C: BlockKind> Copy for DirectoryOn<'_, C> {}

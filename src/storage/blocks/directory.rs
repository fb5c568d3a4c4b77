//! The list of a store's blocks, which owns them.
//!
//! Invariants:
//! - **Live.** Each handle is null or names a live block of the one heap that the directory meets.
//! - **Owned.** No other entry of any directory names that block. So to borrow the store is to borrow
//!   the contents, and to borrow the heap keeps them still.
//! - **Watched.** A pointer to a block is new or comes from [`DirectoryOn`], and is dropped before the
//!   heap is next borrowed exclusively. So a write through it is never lost to a copy in pieces.
//! - **Initialised.** A block starts as zeroes, and so does its growth, so that it can be saved.

#![allow(unsafe_code)]

use bytemuck::Pod;
use slotmap::Key as _;

use super::block::{BlockKind, BlockMemory, StoreBlock};
use super::entry::{DirectoryEntry, DirectoryOn, EntryTable};
use super::snapshot::{StoreSnapshotError, WordReader};
use super::table::NumberedTable;
use crate::error::Error;
use crate::fallible::try_grow;
use crate::handle::Handle;
use crate::heap::{Area, Heap, Refit};
use crate::space::Key;

/// The array of a sparse directory may reach this far, and [`NEAR_PER_BLOCK`] further for each block.
const ALWAYS_NEAR: usize = 2048;
const NEAR_PER_BLOCK: usize = 8;

/// Numbered entries, each with a note and perhaps a block.
pub(in crate::storage) struct Directory<C: BlockKind> {
    entries: EntryTable<C>,
    /// How many entries have a block.
    blocks: usize,
}

impl<C: BlockKind> Directory<C> {
    pub(in crate::storage) const fn new() -> Self {
        Self {
            entries: EntryTable {
                table: NumberedTable::new(),
            },
            blocks: 0,
        }
    }

    /// The length of the array of entries. Only a sparse directory has others.
    #[inline]
    pub(in crate::storage) fn len(&self) -> usize {
        self.entries.table.near.len()
    }

    #[inline]
    pub(in crate::storage) fn note(&self, number: usize) -> &C::Note {
        &self.entries[number].note
    }

    #[inline]
    pub(in crate::storage) fn note_mut(&mut self, number: usize) -> &mut C::Note {
        &mut self.entries[number].note
    }

    /// Adds entries without blocks, until there are at least `len`.
    pub(in crate::storage) fn extend_to(&mut self, len: usize) -> Result<(), Error> {
        self.entries.table.extend_to(len)
    }

    /// Sees that a sparse directory has an entry of this number. [`free`](Self::free) undoes that.
    pub(in crate::storage) fn add(&mut self, number: usize) -> Result<(), Error> {
        (self.entries.table).add(number, ALWAYS_NEAR + NEAR_PER_BLOCK * self.blocks)
    }

    /// Removes up to `most` entries without blocks from the end, and returns how many. It gives the
    /// list's memory back once most of that is spare.
    pub(in crate::storage) fn shed(&mut self, most: usize) -> usize {
        let last = self.entries.table.near.iter().rev().take(most);
        let count = last.take_while(|entry| entry.block().is_null()).count();
        self.entries.table.near.truncate(self.len() - count);
        self.entries.table.shrink();
        count
    }

    #[inline]
    pub(in crate::storage) fn on<'a>(&'a self, heap: &'a Heap) -> DirectoryOn<'a, C> {
        DirectoryOn::new(&self.entries, heap)
    }

    /// Removes every entry. It keeps its memory, and frees no block.
    pub(in crate::storage) fn reset(&mut self) {
        self.entries.table.clear();
        self.blocks = 0;
    }

    pub(in crate::storage) fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        self.entries.table.reserve_for(&source.entries.table)
    }

    /// Follows [`reserve_for`](Self::reserve_for).
    pub(in crate::storage) fn copy_from(&mut self, source: &Self) {
        let NumberedTable { near, far } = &source.entries.table;
        self.entries.table.near.clone_from(near);
        self.entries.table.far.clone_from(far);
        self.blocks = source.blocks;
    }

    pub(in crate::storage) fn footprint_bytes(&self) -> usize {
        self.entries.table.footprint_bytes()
    }
}

impl<C: BlockKind + Send + Sync + 'static> Directory<C> {
    /// Gives a block of zeroes to an entry that has none.
    #[track_caller]
    pub(in crate::storage) fn allocate(
        &mut self,
        heap: &mut Heap,
        number: usize,
        units: usize,
    ) -> Result<BlockMemory<C>, Error> {
        assert!(self.entries[number].block().is_null());
        let (block, memory) = self.new_block(heap, units)?;
        self.entries[number].hold(block, units);
        Ok(memory)
    }

    /// Adds an entry with a block of zeroes, or nothing.
    #[track_caller]
    pub(in crate::storage) fn push(
        &mut self,
        heap: &mut Heap,
        units: usize,
    ) -> Result<BlockMemory<C>, Error> {
        try_grow(&mut self.entries.table.near)?;
        let (block, memory) = self.new_block(heap, units)?;
        self.entries
            .table
            .near
            .push_mut(DirectoryEntry::default())
            .hold(block, units);
        Ok(memory)
    }

    #[track_caller]
    fn new_block(
        &mut self,
        heap: &mut Heap,
        units: usize,
    ) -> Result<(Handle<StoreBlock<C>>, BlockMemory<C>), Error> {
        // SAFETY: the block is filled at once, and zeroes are a block with no values.
        let (handle, memory) = unsafe {
            let block = heap.alloc_raw::<StoreBlock<C>>(Area::Movable, units, 1)?;
            let first = block.start.cast::<C::Unit>();
            first.write_bytes(0, units);
            (
                block.key.handle(),
                BlockMemory::<C>::slice_from_raw_parts(first, units),
            )
        };
        self.blocks += 1;
        Ok((handle, memory))
    }

    /// Cuts a block short, or adds zeroes to it. Once the block has changed, no code of the user
    /// runs until the caller calls `announce_resize`, which it does when the store is whole again.
    ///
    /// # Safety
    /// The units that stay hold all that the header and the note describe.
    pub(in crate::storage) unsafe fn resize(
        &mut self,
        heap: &mut Heap,
        number: usize,
        units: usize,
    ) -> Result<(BlockMemory<C>, Refit), Error> {
        let old = self.on(heap).memory(number).ok_or(Error::InvalidHandle)?;
        let (kept, handle) = (old.len().min(units), self.entries[number].block());
        // SAFETY: the block is live and ours, and its growth is filled at once.
        unsafe {
            let refit = heap.resize_raw(handle, units)?;
            self.entries[number].hold(handle, units);
            let memory = self.on(heap).memory(number).expect("it is live");
            let growth = memory.cast::<C::Unit>().add(kept);
            growth.write_bytes(0, units - kept);
            Ok((memory, refit))
        }
    }

    /// Drops the values of the entry's block, if it has one, and frees it. The note stays, unless
    /// the entry is far.
    pub(in crate::storage) fn free(&mut self, heap: &mut Heap, number: usize) {
        let block = self.entries[number].block();
        self.entries[number].hold(Handle::null(), 0);
        if let Some(at) = self.entries.find_far(number) {
            self.entries.table.far.remove(at);
        }
        if !block.is_null() {
            self.blocks -= 1;
            let freed = heap.free(block);
            debug_assert_eq!(freed, Ok(()), "it is live, and nobody can pin it");
        }
    }

    /// Frees the block of the last entry, and removes the entry.
    pub(in crate::storage) fn pop(&mut self, heap: &mut Heap) {
        struct Pop<'a, C: BlockKind>(&'a mut Directory<C>);
        impl<C: BlockKind> Drop for Pop<'_, C> {
            fn drop(&mut self) {
                self.0.entries.table.near.pop();
            }
        }
        let last = self.len() - 1;
        Pop(self).0.free(heap, last);
    }

    /// Frees every block and removes every entry. As in a `Vec`, one destructor's panic does not
    /// keep the others from running.
    pub(in crate::storage) fn clear(&mut self, heap: &mut Heap) {
        struct Rest<'a, C: BlockKind + Send + Sync + 'static>(&'a mut Directory<C>, &'a mut Heap);
        impl<C: BlockKind + Send + Sync + 'static> Rest<'_, C> {
            fn free_each(&mut self) {
                while let Some(&(number, _)) = self.0.entries.table.far.last() {
                    self.0.free(self.1, number);
                }
                while self.0.len() > 0 {
                    self.0.pop(self.1);
                }
            }
        }
        impl<C: BlockKind + Send + Sync + 'static> Drop for Rest<'_, C> {
            fn drop(&mut self) {
                self.free_each();
            }
        }
        Rest(self, heap).free_each();
    }

    /// For a snapshot: a list of the array's handles, and then each far number with its handle.
    pub(in crate::storage) fn words(&self) -> impl Iterator<Item = u64> + Clone {
        let NumberedTable { near, far } = &self.entries.table;
        let far =
            (far.iter()).flat_map(|(number, entry)| [*number as u64, entry.block().to_bits()]);
        let handles = near.iter().map(|entry| entry.block().to_bits());
        [near.len() as u64].into_iter().chain(handles).chain(far)
    }

    /// Gives a new directory the entries of the list in [`words`](Self::words). The caller goes on to
    /// [`take_over`](Self::take_over), and if anything fails, to [`disown`](Self::disown).
    pub(in crate::storage) fn read(
        &mut self,
        reader: &mut WordReader<'_>,
    ) -> Result<(), StoreSnapshotError> {
        self.extend_to(reader.count()?)?;
        for entry in &mut self.entries.table.near {
            entry.hold(Handle::from_bits(reader.take()?), 0);
        }
        Ok(())
    }

    /// Goes on from [`read`](Self::read) to the end of the snapshot, with numbers up to `highest`.
    pub(in crate::storage) fn read_far(
        &mut self,
        mut reader: WordReader<'_>,
        highest: usize,
    ) -> Result<(), StoreSnapshotError> {
        while !reader.is_empty() {
            let (number, handle_bits) = (reader.take()?, reader.take()?);
            if !(self.entries.table.end()..=highest).contains(&number) {
                return Err(StoreSnapshotError::Unreadable);
            }
            self.entries.table.add(number, 0)?;
            self.entries[number].hold(Handle::from_bits(handle_bits), 0);
        }
        Ok(())
    }

    /// Becomes the owner of the blocks that were read, which no store may have.
    pub(in crate::storage) fn take_over(
        &mut self,
        heap: &mut Heap,
    ) -> Result<(), StoreSnapshotError> {
        for entry in self.entries.table.entries_mut() {
            let block = entry.block();
            if block.is_null() {
                continue;
            }
            let memory = (heap
                .locate(block, None)
                .map(|it| StoreBlock::memory(it.contents)))
            .filter(|memory| u32::try_from(memory.len()).is_ok_and(|units| units > 0))
            .ok_or(StoreSnapshotError::Mismatch)?;
            if heap.set_owned(Key::of(block), true) {
                return Err(StoreSnapshotError::InUse);
            }
            entry.hold(block, memory.len());
            // SAFETY: the heap checked the type, and no other store is using the block.
            entry.note = unsafe { C::read_note(memory.cast()) };
            self.blocks += 1;
        }
        Ok(())
    }

    /// Leaves the blocks that it took over to another store, and removes every entry.
    pub(in crate::storage) fn disown(&mut self, heap: &mut Heap) {
        for entry in self.entries.table.entries().filter(|it| it.has_block()) {
            heap.set_owned(Key::of(entry.block()), false);
        }
        self.reset();
    }
}

/// Blocks of plain units need no `unsafe` of their user.
impl<C: BlockKind<Unit: Pod> + Send + Sync + 'static> Directory<C> {
    #[inline]
    pub(in crate::storage) fn units_mut<'a>(
        &'a mut self,
        heap: &'a Heap,
        number: usize,
    ) -> Option<(&'a mut [C::Unit], &'a mut C::Note)> {
        let mut memory = self.on(heap).memory(number)?;
        // SAFETY: the units are initialised, and the directory is borrowed exclusively.
        Some((unsafe { memory.as_mut() }, self.note_mut(number)))
    }

    /// Like [`resize`](Self::resize).
    pub(in crate::storage) fn resize_units<'a>(
        &'a mut self,
        heap: &'a mut Heap,
        number: usize,
        units: usize,
    ) -> Result<(&'a mut [C::Unit], Refit), Error> {
        // SAFETY: any run of plain units is sound, and the directory is borrowed exclusively.
        unsafe {
            let (mut memory, refit) = self.resize(heap, number, units)?;
            Ok((memory.as_mut(), refit))
        }
    }
}

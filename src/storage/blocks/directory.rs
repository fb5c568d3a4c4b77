//! The list of a store's blocks, which owns them.
//!
//! Invariants, which hold while the directory's lease is the heap's:
//! - **Live.** Each handle is null or names a live block. A user cannot name the type to free one,
//!   and whatever frees blocks of every type renews the lease.
//! - **Owned.** No other entry of any directory names that block, as each block is claimed once. So
//!   to borrow the directory is to borrow the contents, and to borrow the heap keeps them still.
//! - **Watched.** A pointer to a block is new or comes from [`Blocks`], and is dropped before the
//!   heap is next borrowed exclusively. So a write through it is never lost to a copy in pieces.
//! - **Initialised.** A block starts as zeroes, and so does its growth, so that it can be saved.

#![allow(unsafe_code)]

use bytemuck::Pod;
use slotmap::Key;

use super::block::{Block, Contents, Room};
use super::entry::{Blocks, Entry, LeasedEntries};
use super::snapshot::{Reader, StoreSnapshotError};
use super::table::NumberedTable;
use crate::error::Error;
use crate::fallible::try_grow;
use crate::handle::Handle;
use crate::heap::{FillLater, Heap, Home, Lease, Refit, Stores};

/// The array of a sparse directory may reach this far, and [`NEAR_PER_BLOCK`] further for each block.
const ALWAYS_NEAR: usize = 2048;
const NEAR_PER_BLOCK: usize = 8;

/// Numbered entries, each with a note and perhaps a block.
pub(in crate::storage) struct Directory<C: Contents> {
    entries: LeasedEntries<C>,
    /// How many entries have a block. With none, the directory may go to any heap.
    blocks: usize,
    home: Option<Home>,
}

impl<C: Contents> Directory<C> {
    pub(in crate::storage) const fn new() -> Self {
        Self {
            entries: LeasedEntries {
                table: NumberedTable::new(),
                lease: Lease::NONE,
            },
            blocks: 0,
            home: None,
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

    /// Refuses a heap that does not hold the blocks.
    #[inline]
    pub(in crate::storage) fn check(&self, heap: &Heap) -> Result<(), Error> {
        let holds_them = self.entries.lease == heap.tenancy().lease() || self.blocks == 0;
        holds_them.then_some(()).ok_or(Error::InvalidHandle)
    }

    /// Whether the blocks are in `heap`, or were until it was cleared or rewound.
    pub(in crate::storage) fn is_from(&self, heap: &Heap) -> bool {
        self.blocks == 0
            || self
                .home
                .as_ref()
                .is_some_and(|home| heap.tenancy().is_behind(home))
    }

    /// Whether to forget the entries loses nothing.
    pub(in crate::storage) fn is_spent(&self, heap: &Heap) -> bool {
        self.blocks == 0 || self.is_from(heap) && !self.knows_handles_of(heap)
    }

    #[inline]
    pub(in crate::storage) fn on<'a>(&'a self, heap: &'a Heap) -> Blocks<'a, C> {
        Blocks::new(&self.entries, heap)
    }

    /// After a rewind, the same bits may name another store's block.
    fn knows_handles_of(&self, heap: &Heap) -> bool {
        (self.home.as_ref()).is_some_and(|home| heap.tenancy().is_in_era_of(home))
    }

    fn move_to(&mut self, heap: &mut Heap) -> Result<(), Error> {
        if self.entries.lease != heap.tenancy().lease() {
            assert_eq!(self.blocks, 0);
            self.home = Some(heap.home()?);
            self.entries.lease = heap.tenancy().lease();
        }
        Ok(())
    }

    /// Comes before each new block, so that dropping allocates nothing.
    fn reserve_orphan(&mut self) -> Result<(), Error> {
        let home = self.home.as_mut().expect("it has moved to the heap");
        home.reserve(self.blocks + 1)
    }

    fn handles(&self) -> impl Iterator<Item = Handle<Block<C>>> {
        let NumberedTable { near, far } = &self.entries.table;
        let handles = (near.iter().chain(far.iter().map(|far| &far.1))).map(Entry::block);
        handles.filter(|block| !block.is_null())
    }
}

impl<C: Contents + Send + Sync + 'static> Directory<C> {
    /// Gives a block of zeroes to an entry that has none.
    #[cfg_attr(feature = "debug", track_caller)]
    pub(in crate::storage) fn allocate(
        &mut self,
        heap: &mut Heap,
        number: usize,
        units: usize,
    ) -> Result<Room<C>, Error> {
        assert!(self.entries[number].block().is_null());
        let (block, room) = self.new_block(heap, units)?;
        self.entries[number].hold(block, units);
        Ok(room)
    }

    /// Adds an entry with a block of zeroes, or nothing.
    #[cfg_attr(feature = "debug", track_caller)]
    pub(in crate::storage) fn push(
        &mut self,
        heap: &mut Heap,
        units: usize,
    ) -> Result<Room<C>, Error> {
        try_grow(&mut self.entries.table.near)?;
        let (block, room) = self.new_block(heap, units)?;
        self.entries
            .table
            .near
            .push_mut(Entry::default())
            .hold(block, units);
        Ok(room)
    }

    #[cfg_attr(feature = "debug", track_caller)]
    fn new_block(
        &mut self,
        heap: &mut Heap,
        units: usize,
    ) -> Result<(Handle<Block<C>>, Room<C>), Error> {
        self.check(heap)?;
        self.move_to(heap)?;
        self.reserve_orphan()?;
        // SAFETY: the block is filled at once, and zeroes are a block with no values.
        let (handle, room) = unsafe {
            let (handle, block) = heap.alloc_unfilled::<Block<C>>(units)?;
            block.cast::<C::Unit>().write_bytes(0, units);
            (handle, Block::room(block))
        };
        heap.claim(handle).inspect_err(|_| _ = heap.free(handle))?;
        self.blocks += 1;
        Ok((handle, room))
    }

    /// Cuts a block short, or adds zeroes to it. Once the block has changed, no code of the user
    /// runs until the caller calls `finish_resize`, which it does when the store is whole again.
    ///
    /// # Safety
    /// The units that stay hold all that the header and the note describe.
    pub(in crate::storage) unsafe fn resize(
        &mut self,
        heap: &mut Heap,
        number: usize,
        units: usize,
    ) -> Result<(Room<C>, Refit), Error> {
        let old = self.on(heap).room(number).ok_or(Error::InvalidHandle)?;
        let (kept, handle) = (old.len().min(units), self.entries[number].block());
        // SAFETY: the block is live and ours, and its growth is filled at once.
        unsafe {
            let refit = heap.resize_unfilled(handle, units)?;
            self.entries[number].hold(handle, units);
            let room = self.on(heap).room(number).expect("it is live");
            let growth = room.cast::<C::Unit>().add(kept);
            growth.write_bytes(0, units - kept);
            Ok((room, refit))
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
            if self.knows_handles_of(heap) {
                // It is stale if the heap was cleared.
                _ = heap.free(block);
            }
        }
    }

    /// Frees the block of the last entry, and removes the entry.
    pub(in crate::storage) fn pop(&mut self, heap: &mut Heap) {
        struct Pop<'a, C: Contents>(&'a mut Directory<C>);
        impl<C: Contents> Drop for Pop<'_, C> {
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
        struct Rest<'a, C: Contents + Send + Sync + 'static>(&'a mut Directory<C>, &'a mut Heap);
        impl<C: Contents + Send + Sync + 'static> Rest<'_, C> {
            fn free_each(&mut self) {
                while let Some(&(number, _)) = self.0.entries.table.far.last() {
                    self.0.free(self.1, number);
                }
                while self.0.len() > 0 {
                    self.0.pop(self.1);
                }
            }
        }
        impl<C: Contents + Send + Sync + 'static> Drop for Rest<'_, C> {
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

    /// Forgets the entries, and takes over the blocks of the list in [`words`](Self::words). If this or
    /// a later check fails, the caller calls [`disown`](Self::disown).
    pub(in crate::storage) fn read(
        &mut self,
        heap: &mut Heap,
        reader: &mut Reader<'_>,
    ) -> Result<(), StoreSnapshotError> {
        self.entries.table.clear();
        self.blocks = 0;
        self.move_to(heap)?;
        self.extend_to(reader.count()?)?;
        (0..self.len()).try_for_each(|number| self.take_over(heap, number, reader.take()?))
    }

    /// Goes on from [`read`](Self::read) to the end of the snapshot, with numbers up to `highest`.
    pub(in crate::storage) fn read_far(
        &mut self,
        heap: &mut Heap,
        mut reader: Reader<'_>,
        highest: usize,
    ) -> Result<(), StoreSnapshotError> {
        while !reader.is_empty() {
            let (number, handle_bits) = (reader.take()?, reader.take()?);
            if !(self.entries.table.end()..=highest).contains(&number) {
                return Err(StoreSnapshotError::Unreadable);
            }
            self.entries.table.add(number, 0)?;
            self.take_over(heap, number, handle_bits)?;
        }
        Ok(())
    }

    fn take_over(
        &mut self,
        heap: &mut Heap,
        number: usize,
        handle_bits: u64,
    ) -> Result<(), StoreSnapshotError> {
        let block = Handle::<Block<C>>::from_bits(handle_bits);
        if block.is_null() {
            return Ok(());
        }
        let units = heap
            .count(block)
            .filter(|&units| u32::try_from(units).is_ok_and(|units| units > 0));
        let units = units.ok_or(StoreSnapshotError::Mismatch)?;
        self.reserve_orphan()?;
        if !heap.claim(block)? {
            return Err(StoreSnapshotError::InUse);
        }
        self.entries[number].hold(block, units);
        self.blocks += 1;
        let start = self.on(heap).start(number).expect("it is live");
        // SAFETY: the heap checked the type, and no other store is using the block.
        self.entries[number].note = unsafe { C::read_note(start) };
        Ok(())
    }

    /// Leaves the blocks that a failed [`read`](Self::read) took over to another store.
    pub(in crate::storage) fn disown(&mut self, heap: &mut Heap) {
        if self.entries.lease == heap.tenancy().lease() {
            self.handles().for_each(|block| heap.unclaim(block));
        }
        self.entries.table.clear();
        self.blocks = 0;
    }
}

/// Blocks of plain units need no `unsafe` of their user.
impl<C: Contents<Unit: Pod> + Send + Sync + 'static> Directory<C> {
    #[inline]
    pub(in crate::storage) fn units_mut<'a>(
        &'a mut self,
        heap: &'a Heap,
        number: usize,
    ) -> Option<(&'a mut [C::Unit], &'a mut C::Note)> {
        let mut room = self.on(heap).room(number)?;
        // SAFETY: the units are initialised, and the directory is borrowed exclusively.
        Some((unsafe { room.as_mut() }, self.note_mut(number)))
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
            let (mut room, refit) = self.resize(heap, number, units)?;
            Ok((room.as_mut(), refit))
        }
    }
}

impl<C: Contents> Drop for Directory<C> {
    fn drop(&mut self) {
        if let Some(home) = self.home.take() {
            home.abandon(self.handles().map(Handle::to_bits));
        }
    }
}

//! Blocks of any type by their keys, for a layer whose threads reach them without the heap.
//!
//! Nothing here makes a reference into a block.

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::Planning;
use crate::defrag::RoomRequest;
use crate::error::Error;
use crate::heap::contents::SharedLocks;
use crate::heap::state::Heap;
use crate::placement::Placement;
use crate::space::{Block, Flags, Granule, Header, Key, SlotIndex, SlotList, Tag};

/// A live block of any type.
#[derive(Clone, Copy)]
pub(crate) struct RawBlock {
    pub(crate) key: Key,
    pub(crate) type_id: TypeId,
    pub(crate) tag: Tag,
    /// Whether a shared reference cannot change it.
    pub(crate) is_plain: bool,
    pub(crate) is_pinned: bool,
    /// Whether it is ordinary, has a list for its length, and needs no drop.
    pub(crate) is_small: bool,
    pub(crate) start: NonNull<u8>,
    /// In bytes, or in elements if those take none.
    pub(crate) size: usize,
}

impl Heap {
    /// The records, which tell where each block lies.
    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    pub(crate) fn planning(&mut self) -> Planning<'_> {
        Planning(self)
    }

    /// From now on the heap moves a block only with its lock held. Freeing, resizing and `&mut` access
    /// do not take that lock.
    pub(crate) fn set_block_locks(&mut self, locks: Option<SharedLocks>) {
        #[cfg(feature = "debug")]
        {
            self.contents.aids.holds_reports = locks.is_some();
        }
        // The old locks alone know whether the pieces that were copied are still true.
        self.placement.cancel_copy();
        self.contents.locks = locks;
    }

    /// Every tag that the heap will ever give is below this.
    pub(crate) fn tag_bound(&self) -> usize {
        self.contents.types.tag_bound()
    }

    pub(crate) fn raw_blocks(&self) -> impl Iterator<Item = RawBlock> {
        (self.table().iter()).map(|(key, block)| self.describe(key, block))
    }

    #[inline]
    pub(crate) fn raw_block(&self, key: Key) -> Option<RawBlock> {
        Some(self.describe(key, self.table().get(key, None)?))
    }

    /// Pins the blocks that are chosen, but for those that have all the pins that they can hold.
    pub(crate) fn pin_where(&mut self, is_chosen: impl Fn(Key) -> bool) {
        let mut last = SlotIndex(0);
        while let Some(key) = self.table().next_live(last) {
            last = key.index;
            if is_chosen(key) {
                _ = self.placement.pin(key);
            }
        }
    }

    /// Like [`resize`](Self::resize) for a live block of uninitialised bytes, but writes nothing.
    pub(crate) fn resize_raw(&mut self, key: Key, len: usize) -> Result<(), Error> {
        let refit = self.refit::<[MaybeUninit<u8>]>(key, len)?;
        self.announce_resize(refit);
        Ok(())
    }

    /// The range that a new block of `layout` takes, or the one that is `growing` to it. The alignment is
    /// at most [`Heap::MAX_ALIGN`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> RoomRequest {
        RoomRequest {
            request: self.request_for(layout),
            growing: growing.filter(|&key| self.table().is_placed(key)),
        }
    }

    /// What the debug checks have found. In a shared heap they do not panic, and leave that to the caller.
    #[cfg(feature = "debug")]
    #[inline]
    pub(crate) fn take_damage(&mut self) -> Option<crate::aids::Corruption> {
        let contents = &mut self.contents;
        (contents.aids.any()).then(|| contents.aids.take_damage(&mut contents.bytes))?
    }

    /// Has the reports of the debug checks name this line for a live block.
    #[cfg(feature = "debug")]
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static core::panic::Location<'static>) {
        self.contents.aids.set_line(key, line);
    }

    #[inline]
    fn describe(&self, key: Key, block: Block) -> RawBlock {
        let (Header { size, tag, flags }, types) = (block.header, &self.contents.types);
        RawBlock {
            key,
            type_id: types[tag].id,
            tag,
            is_plain: types[tag].plain,
            is_pinned: flags.has(Flags::PINNED),
            start: self.contents.bytes.pointer(block.offset),
            is_small: flags.with(Flags::WATCHED, false) == Flags::NONE
                && SlotList::of(block.header, Granule::BYTES) != SlotList::REST
                && types[tag].drop.is_none(),
            size: size as usize,
        }
    }
}

//! Everything of a heap but its placement, which uses this as its mover.

use alloc::boxed::Box;

use super::aids::HeapAids;
use super::bytes::{Bytes, Moved};
use super::roots::StoreTable;
use super::types::{Types, size_of_contents};
use crate::defrag::{BlockLocks, Mover};
use crate::error::Error;
use crate::placement::Journaling;
use crate::space::{Extent, Key, Offset, SlotIndex, Table, Tag, Units};

/// Keeps the block locks alive, which threads share.
pub(super) type SharedLocks = Box<dyn AsRef<dyn BlockLocks> + Send + Sync>;

pub(super) struct Contents {
    pub(super) bytes: Bytes,
    pub(super) types: Types,
    pub(super) aids: HeapAids,
    pub(super) journal: Journaling,
    pub(super) on_move: Option<Box<dyn FnMut(Moved) + Send + Sync>>,
    pub(super) locks: Option<SharedLocks>,
    pub(super) stores: StoreTable,
}

impl Contents {
    /// Tells the listener that a block's contents have come from `from`.
    pub(super) fn announce_move(&mut self, key: Key, len: usize, from: Offset, to: Offset) {
        if let Some(listener) = &mut self.on_move {
            listener(Moved {
                handle_bits: key.bits(),
                from: self.bytes.pointer(from),
                to: self.bytes.pointer(to),
                len,
            });
        }
    }

    #[inline(never)]
    fn announce_to_all(&mut self, table: &Table, index: SlotIndex, from: Offset) {
        let (key, block) = (table.key(index), table.block(index));
        self.aids.note_damage(&self.bytes, &self.types, table, key);
        let len = size_of_contents(block);
        let moved = (self.locks()).map_or(Some((key, len)), |locks| locks.identify(key, len));
        self.unlock_block(table, index);
        if let Some((key, len)) = moved {
            self.announce_move(key, len, from + block.header.lead(), block.offset);
        }
        self.aids.report_damage(&mut self.bytes);
    }
}

impl Mover for Contents {
    const COPIES_AT_ONCE: bool = true;

    #[inline]
    fn prepare(&mut self, range: Extent) -> Result<(), Error> {
        self.bytes.prepare(range)
    }

    fn prepare_pinned(&mut self, range: Extent) -> Result<(), Error> {
        self.bytes.prepare_pinned(range)
    }

    #[inline]
    fn transfer(&mut self, old: Extent, new: Extent, kept: Units) {
        self.bytes.transfer(old, new, kept);
    }

    fn copy_piece(&mut self, old: Extent, new: Extent, done: Units, len: Units) {
        self.stores.end_epoch();
        self.bytes.copy_piece(old, new, done, len);
    }

    fn end_pieces(&mut self, old: Extent) {
        self.bytes.end_pieces(old);
    }

    #[inline]
    fn announce(&mut self, table: &Table, index: SlotIndex, from: Offset) {
        self.stores.end_epoch();
        if self.has_listeners() {
            self.announce_to_all(table, index, from);
        }
    }

    #[inline]
    fn has_listeners(&self) -> bool {
        self.aids.any() || self.locks.is_some() || self.on_move.is_some()
    }

    fn unlock_block(&self, table: &Table, index: SlotIndex) {
        if let Some(locks) = self.locks() {
            locks.unlock(index.0, self.bytes.pointer(table.block(index).offset));
        }
    }

    fn footprint(&self) -> Units {
        self.bytes.footprint()
    }

    fn give_back(&mut self, free: Extent, at_most: Units) -> Units {
        self.bytes.give_back(free, at_most)
    }

    #[inline]
    fn locks(&self) -> Option<&dyn BlockLocks> {
        self.locks.as_deref().map(AsRef::as_ref)
    }

    fn is_plain(&self, tag: Tag) -> bool {
        self.types[tag].plain
    }
}

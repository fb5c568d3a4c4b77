//! Everything of a heap but its placement, which uses this as its mover.

use super::bytes::Bytes;
use super::hooks::Hooks;
use super::roots::StoreTable;
use super::types::Types;
use crate::defrag::{BlockLocks, Mover};
use crate::error::Error;
use crate::space::{Extent, Offset, SlotIndex, Table, Tag, Units};

pub(super) struct Contents {
    pub(super) bytes: Bytes,
    pub(super) types: Types,
    pub(super) hooks: Hooks,
    pub(super) stores: StoreTable,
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
        self.before_copying_piece();
        self.bytes.copy_piece(old, new, done, len);
    }

    fn end_pieces(&mut self, old: Extent) {
        self.bytes.end_pieces(old);
    }

    #[inline]
    fn announce(&mut self, table: &Table, index: SlotIndex, from: Offset) {
        self.after_move(table, index, from);
    }

    #[inline]
    fn has_listeners(&self) -> bool {
        self.hooks.hear_moves()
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
        self.hooks.locks()
    }

    fn is_plain(&self, tag: Tag) -> bool {
        self.types[tag].plain
    }
}

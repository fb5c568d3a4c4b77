//! Gives a fixed space another capacity, for blocks that are about to be copied to other memory.

use alloc::collections::BinaryHeap;
use alloc::vec::Vec;

use super::ghosts::GHOST;
use super::state::Placement;
use super::table::Key;
use super::top::Top;
use crate::error::Error;
use crate::fallible::try_vec;
use crate::space::{BlockId, Extent, Offset, Spot, Units};

/// Where a block goes. It is never higher than it was.
#[derive(Clone, Copy)]
pub(crate) struct Transfer {
    pub(crate) key: Key,
    pub(crate) from: Extent,
    pub(crate) to: Offset,
    /// The block that is to be below it.
    below: BlockId,
}

impl Placement {
    /// Where each block would go in a space that ends at `end`, in address order. They stay where
    /// they are if that is below it, and else pack around the pins. Ghosts are left behind.
    ///
    /// # Errors
    /// If the blocks do not fit.
    pub(crate) fn plan_transfer(&self, end: Offset) -> Result<Vec<Transfer>, Error> {
        let ledger = &self.ledger;
        let blocks = ledger.walk().filter_map(|(key, from)| {
            let key = key.filter(|&key| ledger.slot(key).label.kind() != GHOST)?;
            let (to, below) = (from.start, BlockId::NONE);
            Some(Transfer {
                key,
                from,
                to,
                below,
            })
        });
        let (found, mut blocks) = (blocks, try_vec(ledger.len())?);
        blocks.extend(found);
        if blocks.last().is_none_or(|block| block.from.end <= end) {
            return Ok(blocks);
        }

        let (mut floor, mut below) = (ledger.space.bounds().start, BlockId::EDGE);
        // What is left below each pin, longest first: its length, its start and the block below it.
        let mut gaps = BinaryHeap::from(try_vec(ledger.space.pinned_blocks())?);
        for block in &mut blocks {
            let (id, record) = (block.key.id(), ledger.record(block.key));
            if record.pins > 0 {
                if record.end > end {
                    return Err(Error::Pinned);
                }
                gaps.push((record.start - floor, floor, below.0));
                (floor, below) = (record.end, id);
            } else if let Some(mut gap) = gaps.peek_mut()
                && let (len, start, owner) = *gap
                && let Some(to) = Extent::at(start, len).fit(record.request())
            {
                (block.to, block.below) = (to, BlockId(owner));
                *gap = (start + len - (to + record.len()), to + record.len(), id.0);
            } else {
                (block.to, block.below) = (floor.align_up(record.align), below);
                (floor, below) = (block.to + record.len(), id);
            }
        }
        let size = |end: Offset| self.granule.size(end - ledger.space.bounds().start);
        match floor <= end {
            true => Ok(blocks),
            false => Err(Error::out_of_memory(size(floor), size(end))),
        }
    }

    /// Follows a plan, in a space that has lost only its ghosts since.
    pub(crate) fn transfer(&mut self, plan: &[Transfer], end: Offset) {
        self.ledger.release_all_parked();
        self.defrag.stop(&mut self.ledger.space);
        for block in plan.iter().filter(|block| block.to != block.from.start) {
            let (owner, start) = (block.below, block.to);
            (self.ledger.space).relocate(block.key.id(), Spot { owner, start });
            self.ledger.space.note_gap(owner);
            let slot = self.ledger.table.slot_mut(block.key.index);
            slot.offset = start + (slot.offset - block.from.start);
            self.totals.blocks_moved += 1;
        }
        let space = &mut self.ledger.space;
        let start = space.bounds().start;
        self.top = Top::new(Extent { start, end }, Units::MAX, None);
        space.set_end(end);
        space.note_change();
    }
}

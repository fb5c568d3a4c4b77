//! Freed small blocks, kept whole for the next request of their length.
//!
//! Parking skips the merge on free and the split on allocation. A parked block counts as free,
//! and whoever finds no room must release them all before refusing.

use alloc::boxed::Box;

use super::Space;
use super::record::{BlockId, Record, Role, Tag};
use super::units::{Align, Offset, UNIT, Units};
use crate::error::Error;
use crate::fallible::try_boxed_array;

const LENGTHS: usize = 256;
const DEPTH: usize = 32;

/// The largest block that is parked.
pub(crate) const MAX_PARKED_BYTES: usize = LENGTHS * UNIT;

/// One last-in-first-out stack for each length.
pub(super) struct Parked {
    heights: [u8; LENGTHS],
    /// Where the release of all blocks goes on, so that it does not start over for each.
    releasing: usize,
    stacks: Box<[[BlockId; DEPTH]; LENGTHS]>,
}

impl Parked {
    pub(super) const RESERVED_BYTES: usize = size_of::<[[BlockId; DEPTH]; LENGTHS]>();

    pub(super) fn new() -> Result<Self, Error> {
        Ok(Self {
            heights: [0; LENGTHS],
            releasing: 0,
            stacks: try_boxed_array(|| [BlockId::NONE; DEPTH])?,
        })
    }

    #[inline(always)]
    fn stack_of(len: Units) -> usize {
        len.0.wrapping_sub(1) as usize
    }

    #[inline(always)]
    fn push(&mut self, stack: usize, id: BlockId) -> Option<()> {
        let height = self.heights.get_mut(stack)?;
        *self.stacks[stack].get_mut(usize::from(*height))? = id;
        *height += 1;
        Some(())
    }

    #[inline(always)]
    fn pop(&mut self, stack: usize) -> Option<BlockId> {
        let height = self.heights.get_mut(stack)?;
        let id = *self.stacks[stack].get(usize::from(*height).wrapping_sub(1))?;
        *height -= 1;
        Some(id)
    }

    pub(super) fn len(&self) -> usize {
        self.heights.iter().map(|&height| usize::from(height)).sum()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = BlockId> {
        let stacks = self.stacks.iter().zip(self.heights);
        stacks
            .flat_map(|(stack, height)| &stack[..usize::from(height)])
            .copied()
    }
}

impl Space {
    /// Frees a block by parking it, if it is small, unpinned and has a place in its stack.
    #[inline(always)]
    pub(crate) fn park(&mut self, id: BlockId) -> bool {
        let record = &mut self.records[id];
        let len = record.len();
        let parked = record.is_movable()
            && record.align == Align::UNIT
            && !record.extent().overlaps(self.fence)
            && self.parked.push(Parked::stack_of(len), id).is_some();
        if parked {
            record.role = Role::Idle;
            self.used -= len;
        }
        parked
    }

    /// Brings a parked block of this length back to life, under the tag that `retag` gives it.
    #[inline(always)]
    pub(crate) fn unpark(
        &mut self,
        len: Units,
        retag: impl FnOnce(BlockId, Tag, Offset) -> Tag,
    ) -> Option<(BlockId, &Record)> {
        let id = self.parked.pop(Parked::stack_of(len))?;
        self.count_used(len);
        let record = &mut self.records[id];
        record.role = Role::Placed;
        record.tag = retag(id, record.tag, record.start);
        Some((id, record))
    }

    /// Turns one parked block into a hole, and hands its id back.
    pub(crate) fn release_parked(&mut self) -> Option<(BlockId, Tag)> {
        let heights = &self.parked.heights;
        let mut stacks = (self.parked.releasing..LENGTHS).chain(0..LENGTHS);
        let stack = stacks.find(|&stack| heights[stack] > 0)?;
        self.parked.releasing = stack;
        let id = self.parked.pop(stack)?;
        self.unlink(id);
        self.records[id].role = Role::Vacant;
        self.changes += 1;
        Some((id, self.records[id].tag))
    }

    pub(crate) fn has_parked(&self) -> bool {
        self.parked.heights != [0; LENGTHS]
    }

    pub(crate) fn parked_blocks(&self) -> usize {
        self.parked.len()
    }
}

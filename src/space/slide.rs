//! Slides a run of ordinary blocks down in one go, which is most of a compaction.

use super::list::{Node, Side, Space};
use super::slot::{Flags, SlotIndex};
use super::table::Table;
use super::units::{Extent, Offset, Units};

/// So many blocks, of so many units in all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Quota {
    pub(crate) blocks: usize,
    pub(crate) units: Units,
}

/// What follows a slide. The list is not whole meanwhile, so it must not panic.
pub(crate) trait Follower {
    /// Returns whether a block may go to this range.
    fn admit(&mut self, index: SlotIndex, to: Extent) -> bool;

    fn arrive(&mut self, table: &Table, index: SlotIndex, from: Offset);

    /// Neighbours that have arrived are copied together.
    fn copy(&mut self, from: Extent, to: Offset);
}

impl Space {
    /// Has a hole bubble up through the blocks above it that have no flag, and take in the holes that it
    /// meets, until it is `enough` or the quota is spent. Returns what has moved, and the node below the hole.
    #[inline]
    pub(crate) fn bubble(
        &mut self,
        hole: Node,
        quota: Quota,
        enough: Units,
        follower: &mut impl Follower,
    ) -> (Quota, Node) {
        let id = hole.hole();
        let (mut gap, [mut below, mut next]) = (self.holes[id].extent, self.holes[id].links);
        let (mut moved, mut run) = (Quota::default(), Units::ZERO);
        while moved.blocks < quota.blocks {
            let Some((index, len)) = self.table.ordinary_at(next) else {
                break;
            };
            if len > quota.units - moved.units || !follower.admit(index, Extent::at(gap.start, len))
            {
                break;
            }
            self.table.set_start(index, gap.start);
            follower.arrive(&self.table, index, gap.end);
            if run == Units::ZERO {
                self.link(below, next);
            }
            (below, next) = (next, self.neighbour(next, Side::Above));
            (moved.blocks, moved.units, run) = (moved.blocks + 1, moved.units + len, run + len);
            gap = Extent::at(gap.start + len, gap.len());
            if let Some(&upper) = self.as_hole(next) {
                copy_run(follower, gap, core::mem::take(&mut run));
                self.holes.unbin(next.hole());
                self.holes.remove(next.hole());
                (gap.end, next) = (upper.extent.end, upper.links[Side::Above as usize]);
                if gap.len() >= enough {
                    break;
                }
            }
        }
        copy_run(follower, gap, run);
        self.holes.set_extent(id, gap);
        self.attach(id, [below, next]);
        self.accounts.edits += moved.blocks as u64;
        (moved, below)
    }
}

/// The blocks that have just crossed the `gap` are `run` long.
#[inline]
fn copy_run(follower: &mut impl Follower, gap: Extent, run: Units) {
    if run > Units::ZERO {
        follower.copy(Extent::at(gap.end - run, run), gap.start - run);
    }
}

impl Table {
    /// The slot and the length of a node that is a live block with no flag.
    #[inline]
    fn ordinary_at(&self, node: Node) -> Option<(SlotIndex, Units)> {
        let index = node.slot();
        let slot = super::slot::Slot::load(self.slots.get(index.get())?);
        (slot.is_live() && slot.flags() == Flags::NONE)
            .then(|| (index, self.granule.holding(slot.size.into())))
    }
}

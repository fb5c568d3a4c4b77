//! The copy of one large block over several calls, and the blocks that will not hold still for it.
//!
//! The block stays readable at its old address until the last piece is done. A change to its
//! contents ends the copy and makes it *restless*: the movers go around it until it has been left
//! alone from one tick to the next.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::meter::{Meter, Paused};
use super::work::Move;
use crate::space::{BlockId, Space, Spot, Units};

const RESTLESS: usize = 15;
/// The index in `watched` of the block being copied.
const COPYING: usize = RESTLESS;
/// A block that is only read in this many ticks running is not expected to settle. Without such a
/// limit, the ticks on a heap that nobody changes would never end.
const PATIENCE: u8 = 4;

/// How a block was reached. The value is where its bits start in `touched`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Through `&`, which changes only what has interior mutability.
    Shared = 0,
    Exclusive = 16,
}

pub(super) struct Copier {
    /// The restless blocks, and then the block being copied.
    watched: [BlockId; RESTLESS + 1],
    /// Has the bit `id % 64` of each watched block, so that other blocks pay one test.
    filter: u64,
    /// For each [`Access`], a bit for each entry of `watched`. Atomic because a value with interior
    /// mutability changes through `&Heap`; the planner's `&mut` orders the accesses.
    touched: AtomicU32,
    restless_ticks: [u8; RESTLESS],
    next_restless: usize,
    copied: Units,
}

impl Copier {
    pub(super) const fn new() -> Self {
        Self {
            watched: [BlockId::NONE; _],
            filter: 0,
            touched: AtomicU32::new(0),
            restless_ticks: [0; _],
            next_restless: 0,
            copied: Units::ZERO,
        }
    }

    #[inline(always)]
    pub(super) fn may_watch(&self, id: BlockId) -> bool {
        self.filter >> (id.0 % u64::BITS) & 1 != 0
    }

    pub(super) fn touch(&self, id: BlockId, access: Access) {
        if let Some(entry) = self.entry_of(id) {
            self.touched
                .fetch_or(1 << (entry + access as usize), Relaxed);
        }
    }

    /// Drops what is known of a block that is about to be freed, resized or pinned.
    pub(super) fn forget(&mut self, space: &mut Space, id: BlockId) {
        match self.entry_of(id) {
            Some(COPYING) => self.cancel(space),
            Some(entry) => self.watch(entry, BlockId::NONE),
            None => {}
        }
    }

    pub(super) fn is_copying(&self) -> bool {
        self.watched[COPYING] != BlockId::NONE
    }

    pub(super) fn is_restless(&self, id: BlockId) -> bool {
        self.watched[..RESTLESS].contains(&id)
    }

    /// Whether a restless block may yet settle.
    pub(super) fn is_waiting(&self) -> bool {
        self.restless_ticks
            .iter()
            .zip(self.watched)
            .any(|(&ticks, id)| id != BlockId::NONE && ticks < PATIENCE)
    }

    pub(super) fn start(&mut self, space: &mut Space, id: BlockId, spot: Spot) {
        space.reserve(spot, space[id].request());
        self.watch(COPYING, id);
        self.copied = Units::ZERO;
    }

    pub(super) fn cancel(&mut self, space: &mut Space) {
        if self.is_copying() {
            space.unreserve();
            self.watch(COPYING, BlockId::NONE);
        }
    }

    /// Releases the restless blocks that were left alone since the last tick.
    pub(super) fn review_restless(&mut self, space: &mut Space) {
        for entry in 0..RESTLESS {
            if let Some(access) = self.take_touched(entry) {
                let ticks = &mut self.restless_ticks[entry];
                *ticks = match access {
                    Access::Shared => ticks.saturating_add(1),
                    Access::Exclusive => 0,
                };
            } else if self.watched[entry] != BlockId::NONE {
                self.watch(entry, BlockId::NONE);
                space.note_change();
            }
        }
    }

    /// Ends the copy if its pieces no longer match the block.
    pub(super) fn review_copy(&mut self, space: &mut Space) {
        if self.take_touched(COPYING).is_some() {
            let id = self.watched[COPYING];
            self.cancel(space);
            let free_entry = self.watched[..RESTLESS]
                .iter()
                .position(|&id| id == BlockId::NONE);
            let entry = free_entry.unwrap_or(self.next_restless);
            self.next_restless = (entry + 1) % RESTLESS;
            self.restless_ticks[entry] = 0;
            self.watch(entry, id);
        }
    }

    /// Plans the next piece. With the last one, the block takes its new place.
    pub(super) fn next_piece(
        &mut self,
        space: &mut Space,
        meter: &mut Meter,
    ) -> Paused<Option<Move>> {
        let Some(destination) = space.reservation() else {
            return Ok(None);
        };
        let id = self.watched[COPYING];
        let skipped = self.copied;
        let len = meter.piece(destination.len() - skipped)?;
        let piece = Move {
            skipped,
            copied: len,
            ..Move::whole(space, id, destination.start)
        };
        self.copied += len;
        if piece.arrives() {
            let spot = space.unreserve();
            space.relocate(id, spot);
            self.watch(COPYING, BlockId::NONE);
        }
        Ok(Some(piece))
    }

    fn entry_of(&self, id: BlockId) -> Option<usize> {
        self.watched.iter().position(|&watched| watched == id)
    }

    fn take_touched(&mut self, entry: usize) -> Option<Access> {
        let bit = |access: Access| 1 << (entry + access as usize);
        let touched = *self.touched.get_mut();
        *self.touched.get_mut() &= !(bit(Access::Shared) | bit(Access::Exclusive));
        let strongest_first = [Access::Exclusive, Access::Shared];
        strongest_first
            .into_iter()
            .find(|&access| touched & bit(access) != 0)
    }

    fn watch(&mut self, entry: usize, id: BlockId) {
        self.watched[entry] = id;
        self.take_touched(entry);
        let watched = self.watched.iter().filter(|&&id| id != BlockId::NONE);
        self.filter = watched.fold(0, |filter, id| filter | 1 << (id.0 % u64::BITS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::rig::Rig;
    use crate::space::picture::block;

    fn restless(indices: impl IntoIterator<Item = u32>) -> Rig {
        let mut rig = Rig::new(&["1 ".repeat(70).as_str(), "_1"].concat());
        indices
            .into_iter()
            .for_each(|index| disturb(&mut rig, index));
        rig
    }

    fn disturb(rig: &mut Rig, index: u32) {
        rig.start_copy(block(index));
        rig.copier.touch(block(index), Access::Exclusive);
        rig.copier.review_copy(&mut rig.space);
    }

    #[test]
    fn filter_passes_the_watched_blocks_even_when_two_share_a_bit() {
        let copier = restless([0, 64]).copier;
        let passed = [0, 64, 1].map(|index| copier.may_watch(block(index)));
        assert_eq!(passed, [true, true, false]);
    }

    #[test]
    fn newly_restless_block_takes_a_free_entry_or_else_the_oldest() {
        let mut rig = restless(0..18);
        let is_calm = |rig: &Rig, index| !rig.copier.is_restless(block(index));
        assert!((0..18).filter(|&index| is_calm(&rig, index)).eq(0..3));
        rig.copier.forget(&mut rig.space, block(9));
        disturb(&mut rig, 18);
        assert!(
            (0..19)
                .filter(|&index| is_calm(&rig, index))
                .eq([0, 1, 2, 9])
        );
    }

    #[test]
    fn block_that_is_read_in_every_tick_is_not_awaited_for_ever() {
        let mut rig = restless([0]);
        let ticks = (1..100).find(|_| {
            rig.copier.touch(block(0), Access::Shared);
            rig.copier.review_restless(&mut rig.space);
            !rig.copier.is_waiting()
        });
        assert_eq!(ticks, Some(PATIENCE));
    }
}

//! The copy of one long block over several calls.
//!
//! The block stays readable at its old address until the last piece is done. A change to its
//! contents ends the copy and makes the planner [back off](super::backoff). Both kinds of block are
//! *watched*: a flag in their slots has every access and every free come here.

use super::backoff::{Access, COPIED, PATIENCE, place_of};
use super::meter::{Metered, Stop};
use super::mover::Mover;
use super::planner::{Planner, Work};
use crate::space::{Extent, Node, SlotIndex, Space, Spot, UNIT, Units};

/// Writers wait while a piece is copied, so in a shared heap it is no longer than this.
const LONGEST_WHILE_LOCKED: Units = Units((256 << 10) / UNIT as u32);

#[derive(Clone, Copy)]
pub(super) struct CopyInPieces {
    pub(super) index: SlotIndex,
    done: Units,
    /// The calls in which readers kept the finished copy from taking the block's place.
    calls_waited: u8,
}

impl Planner {
    fn is_copying(&self, index: SlotIndex) -> bool {
        self.copy.is_some_and(|copy| copy.index == index)
    }

    /// Must be called whenever a watched block's contents may change, so that no piece goes stale.
    #[cold]
    pub(crate) fn touch(&self, index: SlotIndex, access: Access) {
        let place = if self.is_copying(index) {
            COPIED
        } else {
            place_of(index)
        };
        self.backoff.touched.note(place, access);
    }

    /// Like a touch, but a copy ends at once, since it may not arrive.
    pub(crate) fn note_pin(&mut self, space: &mut Space, index: SlotIndex) {
        match self.is_copying(index) {
            true => self.give_up_copy(space, Access::Shared),
            false => self.touch(index, Access::Shared),
        }
    }

    /// Must be called before a watched block is freed or resized.
    #[cold]
    pub(crate) fn unwatch(&mut self, space: &mut Space, index: SlotIndex) {
        self.cancel_copy_of(space, index);
        self.backoff.forget(index);
        space.set_watched(index, false);
    }

    pub(crate) fn cancel_copy_of(&mut self, space: &mut Space, index: SlotIndex) {
        if self.is_copying(index) {
            self.cancel_copy(space);
        }
    }

    /// Frees the range that is held for a copy, which starts over later.
    pub(crate) fn cancel_copy(&mut self, space: &mut Space) {
        if let Some(copy) = self.copy.take() {
            space.unreserve();
            space.set_watched(copy.index, self.backoff.has_entry_for(copy.index));
        }
    }

    fn give_up_copy(&mut self, space: &mut Space, access: Access) {
        if let Some(copy) = self.copy.filter(|copy| copy.done > Units::ZERO) {
            self.backoff.add(space.table().key(copy.index), access);
        }
        self.cancel_copy(space);
    }
}

impl<M: Mover> Work<'_, M> {
    /// Counts a tick for the blocks that were written during their copy.
    pub(super) fn review_backoff(&mut self) {
        let (planner, locks) = (&mut *self.planner, self.mover.locks());
        if !planner.backoff.is_empty() {
            let copied = planner.copy.map(|copy| copy.index);
            let has_changed =
                |index| Some(index) != copied && locks.is_some_and(|it| it.take_changed(index.0));
            let forgiven = planner.backoff.count_tick(has_changed);
            if let Some(index) = forgiven.filter(|&index| Some(index) != copied) {
                planner.unwatch(self.space, index);
            }
            planner.sweep.look_again();
        }
    }

    /// The destination was prepared.
    pub(super) fn begin_copy(&mut self, index: SlotIndex, to: Spot, len: Units) {
        self.space.reserve(to, len);
        self.space.set_watched(index, true);
        self.planner.copy = Some(CopyInPieces {
            index,
            done: Units::ZERO,
            calls_waited: 0,
        });
        self.take_touch(index);
    }

    /// Goes on with the copy, if there is one. If its block arrives, it returns a node of the range
    /// that the block has left.
    pub(super) fn continue_copy(&mut self) -> Metered<Option<Node>> {
        while let (Some(copy), Some(new)) = (self.planner.copy, self.space.reserved()) {
            let (index, old) = (copy.index, self.space.table().extent(copy.index));
            if let Some(access) = self.take_touch(index) {
                self.planner.give_up_copy(self.space, access);
            } else if copy.done < old.len() {
                self.copy_piece(copy, old, new)?;
            } else {
                return self.arrive(copy, old);
            }
        }
        Ok(None)
    }

    fn take_touch(&mut self, index: SlotIndex) -> Option<Access> {
        let through_guard = self
            .mover
            .locks()
            .is_some_and(|locks| locks.take_changed(index.0));
        (self.planner.backoff.touched.take(COPIED)).or(through_guard.then_some(Access::Shared))
    }

    /// Readers of plain data go on meanwhile.
    fn copy_piece(&mut self, copy: CopyInPieces, old: Extent, new: Extent) -> Metered<()> {
        let (index, mut len) = (copy.index, self.meter.piece(old.len() - copy.done)?);
        self.prepare(Extent::at(new.start + copy.done, len))?;
        if let Some(locks) = self.mover.locks() {
            let is_plain = self.mover.is_plain(self.space.table().header(index).tag);
            if !(if is_plain {
                locks.lock_for_copy(index.0)
            } else {
                locks.lock_for_move(index.0)
            }) {
                self.planner.give_up_copy(self.space, Access::Shared);
                return Ok(());
            }
            len = len.min(LONGEST_WHILE_LOCKED);
        }
        self.mover.copy_piece(old, new, copy.done, len);
        self.mover.unlock_block(self.space.table(), index);
        self.pay(len, 0);
        self.planner.copy = Some(CopyInPieces {
            done: copy.done + len,
            ..copy
        });
        Ok(())
    }

    fn arrive(&mut self, copy: CopyInPieces, old: Extent) -> Metered<Option<Node>> {
        let index = copy.index;
        self.reserve_flight()?;
        if !self.lock_block(index) {
            if copy.calls_waited < PATIENCE {
                self.planner.copy = Some(CopyInPieces {
                    calls_waited: copy.calls_waited + 1,
                    ..copy
                });
                return Err(Stop);
            }
        } else if self.take_touch(index).is_some() {
            self.mover.unlock_block(self.space.table(), index);
        } else {
            self.planner.copy = None;
            self.planner.unwatch(self.space, index);
            let to = self.space.unreserve();
            let left = self.space.relocate(index, old, to);
            self.mover.end_pieces(old);
            self.pay(Units::ZERO, 1);
            self.mover.announce(self.space.table(), index, old.start);
            return Ok(Some(left));
        }
        self.planner.give_up_copy(self.space, Access::Shared);
        Ok(None)
    }
}

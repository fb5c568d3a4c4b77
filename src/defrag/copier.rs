//! The copy of one large block over several slices.
//!
//! The block stays readable at its old address until the last piece is done. A change to its
//! contents ends the copy and makes the block [restless](super::restless).

use super::gate::Warden;
use super::meter::{Meter, Paused};
use super::moves::Move;
use super::restless::{Access, PATIENCE, Restless, Touches};
use crate::space::{BlockId, Extent, Space, Spot, Units};

/// A request waits for another job's copy if the rest of it takes at most this many calls.
const CALLS_AWAITED: u32 = 8;

#[derive(Clone)]
pub(super) struct Copier {
    /// If not, blocks move only whole.
    pub(super) is_allowed: bool,
    /// `NONE` while nothing is being copied.
    block: BlockId,
    copied: Units,
    touched: Touches,
    /// The calls in which readers kept a finished copy from taking the block's place.
    calls_waited: u8,
    /// A copy has given way to a request, and none has arrived since.
    has_yielded: bool,
    restless: Restless,
    /// The last block of this call that could not be moved after all. It counts as a wall.
    balked: BlockId,
}

impl Copier {
    pub(super) const fn new() -> Self {
        Self {
            is_allowed: true,
            block: BlockId::NONE,
            copied: Units::ZERO,
            touched: Touches::new(),
            calls_waited: 0,
            has_yielded: false,
            restless: Restless::new(),
            balked: BlockId::NONE,
        }
    }

    pub(super) fn copying(&self) -> Option<BlockId> {
        Some(self.block).filter(|&id| id != BlockId::NONE)
    }

    #[inline]
    pub(super) fn is_copying(&self) -> bool {
        self.block != BlockId::NONE
    }

    /// Whether a tick would find nothing to review.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        !self.is_copying() && self.restless.is_empty()
    }

    pub(super) fn is_restless(&self, space: &Space, id: BlockId) -> bool {
        self.restless.contains(space, id)
    }

    /// Whether a restless block that is longer than `reach` may yet settle.
    pub(super) fn is_waiting(&self, space: &Space, reach: Units) -> bool {
        self.restless.is_waiting(space, reach)
    }

    #[inline]
    pub(super) fn has_balked(&self, id: BlockId) -> bool {
        self.balked == id
    }

    pub(super) fn balk(&mut self, id: BlockId) {
        self.balked = id;
    }

    pub(super) fn touch(&self, space: &Space, id: BlockId, access: Access) {
        if id == self.block {
            self.touched.note(0, access);
        } else {
            self.restless.touch(space, id, access);
        }
    }

    /// Like a touch, but the copy ends at once, since it may not arrive.
    pub(super) fn note_pin(&mut self, space: &mut Space, id: BlockId) {
        if id == self.block {
            self.give_up(space, Access::Shared);
        } else {
            self.restless.touch(space, id, Access::Shared);
        }
    }

    /// Drops what is known of a block that is about to be freed or resized.
    pub(super) fn forget(&mut self, space: &mut Space, id: BlockId) {
        if id == self.block {
            self.cancel(space);
        }
        self.restless.forget(space, id);
    }

    pub(super) fn start(
        &mut self,
        space: &mut Space,
        warden: &mut Warden<'_>,
        id: BlockId,
        spot: Spot,
    ) {
        let request = space[id].request();
        if !self.is_allowed || !warden.prepare(Extent::at(spot.start, request.len)) {
            return self.balk(id);
        }
        space.reserve(spot, request);
        (self.block, self.copied, self.calls_waited) = (id, Units::ZERO, 0);
        self.touched.take(0);
        warden.take_changed(id);
    }

    pub(super) fn cancel(&mut self, space: &mut Space) {
        if self.is_copying() {
            space.unreserve();
            self.block = BlockId::NONE;
        }
    }

    /// Ends a copy that would keep a request waiting for long.
    pub(super) fn give_way(&mut self, space: &mut Space, meter: &Meter) {
        let Some(destination) = space.reservation() else {
            return;
        };
        let rest = destination.len() - self.copied;
        if rest.0 / CALLS_AWAITED > meter.longest_whole_move().0 {
            self.yield_once(space);
        }
    }

    /// Returns whether it ended the copy. It never ends two in a row, or requests that keep coming
    /// would have every copy thrown away.
    pub(super) fn yield_once(&mut self, space: &mut Space) -> bool {
        let yields = !core::mem::replace(&mut self.has_yielded, true);
        if yields {
            self.cancel(space);
        }
        yields
    }

    /// Counts a tick for the restless blocks.
    pub(super) fn review_restless(&mut self, space: &mut Space, warden: &Warden<'_>, reach: Units) {
        self.restless
            .review(space, self.block, reach, |id| warden.take_changed(id));
    }

    /// Begins a call. It ends the copy if its pieces no longer match the block.
    pub(super) fn review_copy(&mut self, space: &mut Space, warden: &Warden<'_>) {
        if let Some(id) = self.copying() {
            let through_gate = warden.take_changed(id).then_some(Access::Shared);
            if let Some(access) = self.touched.take(0).or(through_gate) {
                self.give_up(space, access);
            }
        }
        self.balked = BlockId::NONE;
    }

    /// Plans the next piece. With the last one, the block takes its new place.
    pub(super) fn next_piece(
        &mut self,
        space: &mut Space,
        meter: &mut Meter,
        warden: &Warden<'_>,
    ) -> Paused<Option<Move>> {
        let Some(destination) = space.reservation() else {
            return Ok(None);
        };
        let piece = Move {
            skipped: self.copied,
            ..Move::whole(space, self.block, destination.start)
        };
        let rest = destination.len() - self.copied;
        if warden.terms.has_gates {
            return self.next_piece_through_gate(space, meter, warden, piece);
        }
        let copied = meter.piece(rest)?;
        Ok(Some(self.pay(space, meter, piece, copied, copied == rest)))
    }

    /// Readers go on while the pieces are copied, and are shut out only for the change of address,
    /// which comes in a slice of its own.
    fn next_piece_through_gate(
        &mut self,
        space: &mut Space,
        meter: &mut Meter,
        warden: &Warden<'_>,
        piece: Move,
    ) -> Paused<Option<Move>> {
        meter.begin_alone()?;
        let (id, rest) = (self.block, piece.len - self.copied);
        let copied = meter.piece(rest)?;
        let is_last = rest == Units::ZERO;
        let shut_gate = if is_last {
            warden.keeper.close(id)
        } else {
            warden.keeper.share(id)
        };
        if !shut_gate {
            if is_last && self.calls_waited < PATIENCE {
                self.calls_waited += 1;
                meter.wait_if_able()?;
            }
            self.give_up(space, Access::Shared);
            return Ok(None);
        }
        let is_stale = is_last && warden.take_changed(id);
        let piece = Move { shut_gate, ..piece };
        let piece = self.pay(space, meter, piece, copied, is_last && !is_stale);
        if is_stale {
            self.give_up(space, Access::Shared);
        }
        Ok(Some(piece))
    }

    fn pay(
        &mut self,
        space: &mut Space,
        meter: &mut Meter,
        piece: Move,
        copied: Units,
        arrives: bool,
    ) -> Move {
        meter.pay(copied, arrives);
        self.copied += copied;
        if arrives {
            let spot = space.unreserve();
            space.relocate(piece.block, spot);
            // The log knew the range by its reservation, if the block below it was freed.
            if space.has_gap_after(space[piece.block].prev) {
                space.note_gap(space[piece.block].prev);
            }
            self.restless.forget(space, piece.block);
            (self.block, self.has_yielded) = (BlockId::NONE, false);
        }
        Move {
            copied,
            arrives,
            ..piece
        }
    }

    fn give_up(&mut self, space: &mut Space, access: Access) {
        self.balk(self.block);
        if self.copied > Units::ZERO {
            self.restless.add(space, self.block, access);
        }
        self.cancel(space);
    }
}

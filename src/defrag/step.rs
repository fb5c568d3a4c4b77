//! The one step: where a block may go, what that does to the gaps, and the move itself.

use super::meter::{Metered, Stop};
use super::mover::Mover;
use super::planner::Work;
use crate::error::Obstacle;
use crate::space::{
    Extent, Flags, Follower, Gap, Node, Occupant, Offset, Quota, Request, Side, SlotIndex, Spot,
    Table, Units,
};

/// Finding a block and changing its records takes about as long as copying this many bytes.
const OVERHEAD_BYTES: u64 = 512;

/// A block that may move, or not.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub(super) index: SlotIndex,
    pub(super) from: Extent,
    pub(super) request: Request,
    pub(super) mobility: Mobility,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mobility {
    /// Its new range may overlap its old one.
    Slides,
    /// It needs a hole that holds all of it.
    Relocates,
    /// It is longer than the longest move, and cannot go in pieces.
    TooLong,
    /// It has a pin or a guard.
    Held,
}

impl Candidate {
    #[inline]
    pub(super) fn can_move(self) -> bool {
        matches!(self.mobility, Mobility::Slides | Mobility::Relocates)
    }
}

/// What a move must not spoil.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keep {
    Nothing,
    /// The sum of the squares of the gaps' lengths.
    Sum,
    /// A hole of this length, for the allocations to come.
    Headroom(Units),
    /// The room that was made for a request.
    Room(Request),
}

/// What the moves of a call may do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Rules {
    /// The longest block that moves whole.
    pub(super) longest_move: Units,
    pub(super) in_pieces: bool,
    /// Whether the sweep may move a block up, to get it out of the way.
    pub(super) may_detour: bool,
    pub(super) keep: Keep,
    /// No block is relocated to a hole that overlaps this.
    pub(super) spared: Extent,
}

/// The gaps that a move changes.
pub(super) struct Effect {
    /// What it adds to the sum of the squares.
    pub(super) gain: i128,
    /// The gap that the block goes into, as it is before.
    host: Extent,
    /// What will be left of it on each side of the block, and the gap where the block was.
    after: [Extent; 3],
}

fn square(extent: Extent) -> i128 {
    (u64::from(extent.len().0) * u64::from(extent.len().0)).into()
}

/// Looking.
impl<M: Mover> Work<'_, M> {
    #[inline]
    pub(super) fn candidate(&self, node: Node) -> Option<Candidate> {
        let (Occupant::Block(index), table) = (self.space.occupant(node), self.space.table())
        else {
            return None;
        };
        let (flags, from, request) = table.placement(index);
        let mobility = if flags.has(Flags::PINNED)
            || self
                .mover
                .locks()
                .is_some_and(|locks| locks.is_held(index.0))
        {
            Mobility::Held
        } else if request.len > self.rules.longest_move {
            let is_backing_off =
                flags.has(Flags::WATCHED) && self.planner.backoff.may_settle(index).is_some();
            match self.rules.in_pieces && !is_backing_off {
                true => Mobility::Relocates,
                false => Mobility::TooLong,
            }
        } else if self.planner.moves.may_slide {
            Mobility::Slides
        } else {
            Mobility::Relocates
        };
        Some(Candidate {
            index,
            from,
            request,
            mobility,
        })
    }

    /// What moving a block of this length costs, in units.
    #[inline]
    pub(super) fn cost_of(&self, len: Units) -> u64 {
        u64::from(len.0) + u64::from(self.space.table().granule().holding(OVERHEAD_BYTES).0)
    }

    /// Why a block that is in the way stays there.
    pub(super) fn obstacle(&self, block: Candidate) -> Obstacle {
        let table = self.space.table();
        match block.mobility {
            Mobility::Held => Obstacle::Pin {
                handle_bits: table.key(block.index).bits(),
            },
            Mobility::Relocates if !self.planner.moves.may_slide => Obstacle::Capacity,
            _ => Obstacle::Budget {
                least_bytes: table.granule().size(block.request.len),
            },
        }
    }

    /// The far end of the gap on one `side` of the block, if it can go there now.
    #[inline]
    pub(super) fn spot_across(&self, block: Candidate, gap: Gap, side: Side) -> Option<Spot> {
        let hole = self.space.neighbour(gap.end(side), side.opposite());
        (self.space.occupant(hole) == Occupant::Hole && !gap.extent.is_empty()).then_some(())?;
        let room = match block.mobility {
            Mobility::Slides => gap.extent.hull(block.from),
            _ => self.space.extent(hole),
        };
        let start = match side {
            Side::Below => room.fit(block.request)?,
            Side::Above => room.fit_high(block.request)?,
        };
        (start != block.from.start).then_some(Spot { hole, start })
    }

    /// A best-fit hole that starts below `ceiling`, and lies outside `fence`.
    #[inline]
    pub(super) fn spot_elsewhere(
        &self,
        block: Candidate,
        fence: Extent,
        ceiling: Offset,
    ) -> Option<Spot> {
        let spared = self.rules.spared;
        let accept =
            |hole: Extent| hole.start < ceiling && !hole.overlaps(fence) && !hole.overlaps(spared);
        let spot = self.space.find_where(block.request, accept)?;
        Some(self.space.away_from_flights(spot, block.request))
    }

    /// Puts a block in a best-fit hole that is not spared, if there is one.
    #[cfg(feature = "sync")]
    pub(crate) fn relocate(&mut self, index: SlotIndex) -> Metered<()> {
        if let Some(block) = self
            .candidate(Node::of(index))
            .filter(|block| block.can_move())
            && let Some(to) = self.spot_elsewhere(block, Extent::EMPTY, Offset::MAX)
        {
            self.make_move(block, to)?;
        }
        Ok(())
    }

    /// The gaps below and above a block.
    #[inline]
    pub(super) fn gaps_beside(&self, block: Candidate) -> Option<[Gap; 2]> {
        let gap = |side| self.space.gap_beside(block.index, block.from, side);
        Some([gap(Side::Below)?, gap(Side::Above)?])
    }

    #[inline]
    pub(super) fn effect(&self, block: Candidate, beside: [Gap; 2], to: Spot) -> Option<Effect> {
        let [below, above] = beside.map(|gap| gap.extent);
        let (left, to_range) = (below.hull(above), Extent::at(to.start, block.request.len));
        let stays = left.contains(to_range);
        let around = if stays {
            left
        } else {
            self.space.gap_at(to.hole)?.extent
        };
        let parts = [
            Extent {
                end: to_range.start,
                ..around
            },
            Extent {
                start: to_range.end,
                ..around
            },
        ];
        let gain =
            square(left) - square(below) - square(above) + square(parts[0]) + square(parts[1])
                - square(around);
        Some(Effect {
            gain,
            host: if !stays {
                around
            } else if to.start < block.from.start {
                below
            } else {
                above
            },
            after: [parts[0], parts[1], if stays { Extent::EMPTY } else { left }],
        })
    }

    /// Whether the rules allow a move.
    pub(super) fn permits(&self, block: Candidate, to: Spot, effect: &Effect) -> bool {
        let (kept, is_headroom) = match self.rules.keep {
            Keep::Nothing => return true,
            Keep::Sum => (None, false),
            Keep::Headroom(len) => (Some(Request::unaligned(len)), true),
            Keep::Room(request) => (Some(request), false),
        };
        // Another block may take the place that a detour clears, and then it would never end.
        let least_gain = i128::from(to.start > block.from.start);
        let Some(kept) = kept.filter(|_| !is_headroom || least_gain == 0 || effect.gain > 0) else {
            return !is_headroom && effect.gain >= least_gain;
        };
        let fits = |extent: &Extent| extent.fit(kept).is_some();
        // The block holds both of its ranges for a while, and allocations cannot wait for that.
        let is_slow = self.space.frames_in_flight() > 0
            || is_headroom
                && block.request.len > self.rules.longest_move
                && self.planner.relies_on_ticks();
        let is_kept = match is_slow {
            true => (self
                .space
                .extent(to.hole)
                .outside(Extent::at(to.start, block.request.len)))
            .any(|it| fits(&it)),
            false => effect.after.iter().any(fits),
        };
        let mut longest = self
            .space
            .holes_by_size()
            .take(3)
            .map(|hole| self.space.extent(hole));
        let is_elsewhere = |hole: Extent| {
            fits(&hole)
                && !hole.overlaps(effect.host)
                && (is_slow || !effect.after.iter().any(|it| it.overlaps(hole)))
        };
        is_kept || !fits(&effect.host) || longest.any(is_elsewhere)
    }
}

/// Moving.
impl<M: Mover> Work<'_, M> {
    /// Returns a node of the range that the block has left, unless another thread has kept it there.
    #[inline]
    pub(super) fn make_move(&mut self, block: Candidate, to: Spot) -> Metered<Option<Node>> {
        let Candidate { index, from, .. } = block;
        let (len, is_whole) = (from.len(), from.len() <= self.rules.longest_move);
        self.meter.afford(if is_whole { len } else { Units(1) })?;
        self.reserve_flight()?;
        let new = Extent::at(to.start, len);
        self.prepare(new)?;
        if !is_whole {
            self.begin_copy(index, to, len);
            return self.continue_copy();
        }
        if self.planner.copy.is_some_and(|copy| copy.index == index) {
            // That changes the holes, so the caller must look again.
            self.planner.cancel_copy(self.space);
            return Ok(None);
        }
        if !self.lock_block(index) {
            return Ok(None);
        }
        self.mover.transfer(from, new, len);
        let left = self.space.relocate(index, from, to);
        self.pay(len, 1);
        self.mover.announce(self.space.table(), index, from.start);
        Ok(Some(left))
    }

    /// Slides the ordinary blocks above a hole down, until the hole is `enough`. Returns the node that is then
    /// below the hole, unless none could be moved in this way.
    #[inline]
    pub(super) fn slide_run(&mut self, hole: Node, enough: Units) -> Option<Node> {
        let (mut quota, mut last) = (self.meter.quota(), None);
        // Listeners hear of each move while the space is whole. The moves are the same as without them.
        let (has_listeners, mut gap) = (self.mover.has_listeners(), self.space.extent(hole));
        while self.planner.moves.may_slide && quota.blocks > 0 {
            let part = Quota {
                blocks: if has_listeners { 1 } else { quota.blocks },
                ..quota
            };
            let follower = &mut Following {
                mover: self.mover,
                has_listeners,
            };
            let (moved, below) = self.space.bubble(hole, part, enough, follower);
            if moved.blocks == 0 {
                break;
            }
            self.pay(moved.units, moved.blocks);
            last = Some(below);
            if !has_listeners {
                break;
            }
            self.mover
                .announce(self.space.table(), below.slot(), gap.end);
            let before = core::mem::replace(&mut gap, self.space.extent(hole));
            let is_enough = gap.len() > before.len() && gap.len() >= enough;
            quota = Quota {
                blocks: if is_enough { 0 } else { quota.blocks - 1 },
                units: quota.units - moved.units,
            };
        }
        last
    }

    #[inline]
    pub(super) fn prepare(&mut self, range: Extent) -> Metered<()> {
        self.mover.prepare(range).map_err(|error| {
            self.refusal = Some(error);
            Stop
        })
    }

    #[inline]
    pub(super) fn lock_block(&self, index: SlotIndex) -> bool {
        self.mover
            .locks()
            .is_none_or(|locks| locks.lock_for_move(index.0))
    }

    /// Sees to it that the range which a move leaves can wait for its frames.
    #[inline]
    pub(super) fn reserve_flight(&mut self) -> Metered<()> {
        let has_room = self
            .space
            .reserve_flight()
            .inspect_err(|&error| self.refusal = Some(error));
        (has_room == Ok(true)).then_some(()).ok_or(Stop)
    }

    #[inline]
    pub(super) fn pay(&mut self, len: Units, arrivals: usize) {
        self.meter.pay(len, arrivals);
        self.planner.totals.units_moved += u64::from(len.0);
        self.planner.totals.blocks_moved += arrivals as u64;
    }
}

struct Following<'a, M> {
    mover: &'a mut M,
    has_listeners: bool,
}

impl<M: Mover> Follower for Following<'_, M> {
    #[inline]
    fn admit(&mut self, index: SlotIndex, to: Extent) -> bool {
        let locks = |mover: &M| {
            mover
                .locks()
                .is_none_or(|locks| locks.lock_for_move(index.0))
        };
        self.mover.prepare(to).is_ok() && (!self.has_listeners || locks(self.mover))
    }

    #[inline]
    fn arrive(&mut self, table: &Table, index: SlotIndex, from: Offset) {
        if !self.has_listeners {
            self.mover.announce(table, index, from);
        }
    }

    #[inline]
    fn copy(&mut self, from: Extent, to: Offset) {
        self.mover
            .transfer(from, Extent::at(to, from.len()), from.len());
    }
}

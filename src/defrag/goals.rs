//! What a tick does when no request waits: it keeps headroom, packs, or brings the top down.

use super::budget::Goal;
use super::gain::{HOLES, Heading};
use super::meter::Metered;
use super::mover::Mover;
use super::planner::{Outcome, Planner, Work};
use super::step::Keep;
use crate::space::{Offset, Request, Space, Units};

const DOWN: Heading = Heading::Down(Offset::MAX);

/// The most of the free units, in tenths, that the ticks gather as headroom,
const MOST_GATHERED: u64 = 9;
/// and the most where they [save moves](Planner::saves_moves).
const MOST_GATHERED_TO_SAVE_MOVES: u64 = 3;
/// A space is tight if it has less than one free unit for so many used ones.
const TIGHT: u32 = 4;

impl Planner {
    /// Whether a request that finds no hole may be too much for an allocation's own moves.
    #[inline]
    pub(super) fn relies_on_ticks(&self) -> bool {
        self.longest_alloc_move < self.demand.largest()
    }

    /// The free units that ticks need to keep headroom, while a stream of allocations relies on them.
    pub(crate) fn headroom_for_ticks(&self) -> Units {
        let is_needed = self.relies_on_ticks() && self.demand.is_streaming();
        Units(self.demand.largest().0.saturating_mul(2) * u32::from(is_needed))
    }

    /// Allocations move blocks only when they must, and ticks also when they might have to. In a tight
    /// space the ticks would move many times as much, so they leave most of that to a stream that can do it.
    #[inline]
    fn saves_moves(&self, space: &Space) -> bool {
        self.demand.was_streaming()
            && !self.relies_on_ticks()
            && space.free().0 < space.used().0 / TIGHT
    }

    /// The hole that ticks keep ready: half of the free units, and 1.5 to 3 times the largest request.
    #[inline]
    fn headroom(&self, space: &Space) -> Units {
        let free = u64::from((space.free() + space.in_flight()).0).saturating_sub(space.padding());
        let largest = u64::from(self.demand.largest().0);
        let tenths = match self.saves_moves(space) {
            true => MOST_GATHERED_TO_SAVE_MOVES,
            false => MOST_GATHERED,
        };
        Units(
            (free / 2)
                .clamp(largest * 3 / 2, largest * 3)
                .min(free * tenths / 10) as u32,
        )
    }

    /// Is the whole tick of a space that is at its goal, in O(1), and else returns `false`.
    #[inline]
    pub(crate) fn rests(&mut self, space: &Space) -> bool {
        self.drop_served_request();
        let is_idle = self.pending.is_none() && self.copy.is_none() && self.backoff.is_empty();
        let is_idle = is_idle && space.pinned_end().unpinned == 0;
        let rests = is_idle && !space.has_landed() && self.is_at_goal(space);
        if rests {
            self.are_ticks_blocked = false;
            self.demand.end_tick();
        }
        rests
    }

    #[inline]
    fn is_at_goal(&self, space: &Space) -> bool {
        match self.goal {
            Goal::Packed => space.is_packed(),
            Goal::Headroom => self.has_headroom(space),
        }
    }

    #[inline]
    fn has_headroom(&self, space: &Space) -> bool {
        space.has_hole_of(self.headroom(space))
    }
}

impl<M: Mover> Work<'_, M> {
    /// The work of one frame.
    pub(crate) fn tick(&mut self) -> Metered<Outcome> {
        self.begin_tick()?;
        if !self.planner.has_headroom(self.space) {
            self.planner.demand.count_tick();
        }
        if self.has_unpinned_to_try() {
            self.take_back_unpinned()?;
        }
        // One rule's moves can make work for another, and an outcome has to be the last word.
        loop {
            let moves = self.meter.blocks_moved;
            let outcome = self.pursue_goal()?;
            if outcome == Outcome::Waiting || moves == self.meter.blocks_moved {
                return Ok(if self.has_unpinned_to_try() {
                    Outcome::Waiting
                } else {
                    outcome
                });
            }
        }
    }

    fn pursue_goal(&mut self) -> Metered<Outcome> {
        self.rules.keep = Keep::Nothing;
        if let Some(outcome) = self.serve_pending()? {
            return Ok(outcome);
        }
        // With frames in flight, even a call without a limit is one of many.
        let is_in_use = self.planner.demand.is_in_use()
            && !(self.is_unlimited && self.space.frames_in_flight() == 0);
        self.planner.has_swept &= !is_in_use;
        match (self.planner.goal, self.planner.granted) {
            _ if self.planner.is_at_goal(self.space) => Ok(Outcome::Reached),
            (Goal::Packed, Some(wanted)) if wanted.growing.is_none() => {
                self.rules.keep = Keep::Room(wanted.request);
                self.sweep_all()
            }
            (Goal::Packed | Goal::Headroom, Some(_)) => Ok(Outcome::Reached),
            (Goal::Packed, None) if is_in_use => self.pack_gently(),
            (Goal::Packed, None) => self.sweep_all(),
            (Goal::Headroom, None) => self.make_headroom(is_in_use),
        }
    }

    /// What every tick does first.
    pub(crate) fn begin_tick(&mut self) -> Metered<()> {
        self.is_tick = true;
        self.planner.drop_served_request();
        self.review_backoff();
        self.merge_freed()?;
        self.continue_copy().map(drop)
    }

    fn make_headroom(&mut self, is_in_use: bool) -> Metered<Outcome> {
        let len = self.planner.headroom(self.space);
        let has_it = |space: &Space| space.has_hole_of(len);
        let will_have_it =
            |space: &Space| has_it(space) || space.has_gap_in_flight_for(Request::unaligned(len));
        self.gain(
            HOLES,
            if self.planner.has_swept {
                DOWN
            } else {
                Heading::Any
            },
            will_have_it,
        )?;
        if has_it(self.space) {
            return Ok(Outcome::Reached);
        } else if will_have_it(self.space) || is_in_use && self.planner.saves_moves(self.space) {
            return Ok(Outcome::Waiting);
        }
        self.planner.has_swept = !is_in_use;
        self.rules.keep = if is_in_use { Keep::Sum } else { Keep::Nothing };
        self.sweep(has_it)
    }

    /// Packs a space in which allocations may come at any time.
    fn pack_gently(&mut self) -> Metered<Outcome> {
        let len = self.planner.headroom(self.space);
        let (has_it, is_streaming) = (
            |space: &Space| space.has_hole_of(len),
            self.planner.demand.is_streaming(),
        );
        if !has_it(self.space) {
            self.rules.keep = Keep::Sum;
            loop {
                self.gain(HOLES, DOWN, has_it)?;
                let outcome = if has_it(self.space) {
                    Outcome::Reached
                } else {
                    self.sweep(has_it)?
                };
                if has_it(self.space) {
                    break;
                } else if !self.gain(HOLES, Heading::Any, has_it)? {
                    return Ok(outcome);
                }
            }
        }
        self.rules.keep = Keep::Headroom(len);
        if is_streaming {
            // A sweep joins holes that lie far apart only after it has moved all between them.
            self.gain(HOLES, DOWN, Space::is_packed)?;
        }
        self.sweep_all()
    }

    /// Packs the space, whatever that does to the headroom.
    pub(crate) fn pack(&mut self) -> Metered<Outcome> {
        self.planner.cancel_copy(self.space);
        self.merge_freed()?;
        self.space.rewind_cursor();
        self.sweep_all()
    }

    /// Starts the pass of a [`lower_blocks`](Self::lower_blocks).
    pub(crate) fn begin_shrink(&mut self) {
        self.planner.sweep.start_over_if_any_stayed(self.space);
        self.space.rewind_cursor();
    }

    /// Brings the blocks down towards `wanted`, until they end at `tolerated` or the sweep has made one
    /// pass. Returns whether it is done.
    pub(crate) fn lower_blocks(
        &mut self,
        wanted: Offset,
        tolerated: Offset,
        may_detour: bool,
    ) -> Metered<bool> {
        let is_low = |space: &Space| space.high_water() <= tolerated;
        (self.rules.may_detour, self.planner.has_swept) = (may_detour, true);
        self.run_until = Units::MAX;
        // The longest hole is the one at the top, so this relocates the highest blocks.
        self.gain(1, Heading::Down(wanted), is_low)?;
        Ok(is_low(self.space) || self.finish_pass(is_low)? != Some(Outcome::Waiting))
    }
}

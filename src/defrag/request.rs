//! Makes room for one request, or says what is in its way.

use super::evacuation::{Progress, Search, Way};
use super::gain::{HOLES, Heading};
use super::meter::Metered;
use super::mover::Mover;
use super::planner::{Outcome, Planner, Work};
use super::step::{Keep, Mobility};
use crate::error::Obstacle;
use crate::space::{Extent, Gap, Key, Node, Offset, Request, SlotIndex, Space, Units};

/// A search looks at this many blocks in a tick, a refusal or a space that can grow,
const BRIEF_SEARCH: u64 = 512;
/// and at this many for an allocation, with this many more for each unit that it asks for.
const LONG_SEARCH: u64 = 2048;
const STEPS_PER_UNIT: u64 = 8;
/// An allocation clears this many evacuations optimistically, before it takes a way that is sure.
const OPTIMISTIC_ROUNDS: usize = 16;
/// In a space of more blocks, an allocation does not sweep for bytes that are likely to be padding.
const FEW_BLOCKS: usize = 1024;
/// A request that the ticks cannot serve is forgotten so many ticks after it was last made.
const TICKS_REMEMBERED: u32 = 256;

/// How many blocks a search may look at for an allocation.
pub(crate) fn long_search(space: &Space, request: Request) -> u64 {
    LONG_SEARCH + STEPS_PER_UNIT * space.table().granule().weight(request.len.0.into())
}

/// A range for a new block, or for the one that is `growing`, which may also take the holes beside it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct RoomRequest {
    pub(crate) request: Request,
    pub(crate) growing: Option<Key>,
}

impl RoomRequest {
    pub(crate) const fn range(request: Request) -> Self {
        Self {
            request,
            growing: None,
        }
    }

    /// What meeting it adds to the used units.
    pub(crate) fn growth(self, space: &Space) -> Units {
        let had = self
            .growing
            .map(|key| space.table().extent(key.index).len());
        self.request.len.saturating_sub(had.unwrap_or_default())
    }

    /// Whether the block that it is for still has a range.
    pub(super) fn is_live(self, space: &Space) -> bool {
        self.growing.is_none_or(|key| space.table().is_placed(key))
    }

    pub(crate) fn is_met(self, space: &Space) -> bool {
        space.find_for(self.request, self.growing).is_some()
    }
}

/// The request that the ticks work towards.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    pub(super) wanted: RoomRequest,
    ticks_left: u32,
    /// Whether the gains ran out, so that the sweep began.
    has_swept: bool,
    obstacle: Option<Obstacle>,
}

impl Planner {
    /// Has the ticks work towards `wanted`, unless they are at work on one that would serve it too.
    pub(crate) fn remember(&mut self, wanted: RoomRequest) {
        self.demand.note_refusal(wanted.request.padded_len());
        self.drop_served_request();
        match &mut self.pending {
            Some(pending) if pending.wanted == wanted || pending.covers(wanted) => {
                pending.ticks_left = TICKS_REMEMBERED
            }
            other => {
                *other = Some(Pending {
                    wanted,
                    ticks_left: TICKS_REMEMBERED,
                    has_swept: false,
                    obstacle: None,
                })
            }
        }
    }

    /// For a caller who has dealt with a refusal itself.
    pub(crate) fn forget(&mut self, wanted: RoomRequest) {
        self.pending.take_if(|pending| pending.wanted == wanted);
    }

    /// Whoever asked has had a block of that length since.
    #[inline]
    pub(super) fn drop_served_request(&mut self) {
        let served = self.demand.take_latest();
        self.pending
            .take_if(|it| it.wanted.growing.is_none() && served >= it.wanted.request.padded_len());
    }
}

impl Pending {
    fn covers(self, wanted: RoomRequest) -> bool {
        self.obstacle.is_none()
            && self.wanted.growing.is_none()
            && self.wanted.request.padded_len() >= wanted.request.padded_len()
    }
}

impl<M: Mover> Work<'_, M> {
    /// The work of an allocation that has found no hole.
    pub(crate) fn make_room_now(&mut self, wanted: RoomRequest) -> Metered<Outcome> {
        // An optimistic try could undo what the ticks have done for it.
        let is_new = self
            .planner
            .pending
            .is_none_or(|it| it.wanted != wanted && !it.covers(wanted));
        // Where most holes are needed, a block that is put in one would have to move again.
        if (is_new || self.is_unlimited) && self.space.free().0 / 2 >= wanted.request.len.0 {
            self.clear_optimistically(wanted)?;
        }
        if wanted.is_met(self.space) {
            return Ok(Outcome::Reached);
        } else if self.is_unlimited {
            self.planner.cancel_copy(self.space);
        }
        self.planner.remember(wanted);
        let outcome = self.serve(wanted)?;
        if outcome == Outcome::Reached {
            self.planner.forget(wanted);
        }
        Ok(outcome)
    }

    /// Works towards `wanted` ahead of its allocation.
    pub(crate) fn make_room_ahead(&mut self, wanted: RoomRequest) -> Metered<Outcome> {
        if !wanted.is_met(self.space) {
            self.planner.remember(wanted);
            self.merge_freed()?;
            self.review_backoff();
            if !wanted.is_met(self.space) && !self.planner.cancel_copy_for(self.space, wanted) {
                self.continue_copy()?;
                let outcome = self.make_room_now(wanted)?;
                if outcome != Outcome::Reached {
                    return Ok(self.note_outcome(wanted, outcome));
                }
            }
        }
        Ok(self.note_outcome(wanted, Outcome::Reached))
    }

    /// A tick's work towards the request that is remembered, if one is.
    pub(super) fn serve_pending(&mut self) -> Metered<Option<Outcome>> {
        let space = &*self.space;
        let is_gone = |it: &mut Pending| {
            it.ticks_left = it.ticks_left.saturating_sub(it.obstacle.is_some().into());
            it.ticks_left == 0
                || !it.wanted.is_live(space)
                || !(Units(1)..=space.free() + space.in_flight()).contains(&it.wanted.growth(space))
        };
        self.planner.pending.take_if(is_gone);
        let Some(Pending { wanted, .. }) = self.planner.pending else {
            return Ok(None);
        };
        let outcome = self
            .serve(wanted)
            .inspect_err(|_| _ = self.note_outcome(wanted, Outcome::Waiting))?;
        Ok(Some(self.note_outcome(wanted, outcome)).filter(|&it| it != Outcome::Reached))
    }

    fn note_outcome(&mut self, wanted: RoomRequest, outcome: Outcome) -> Outcome {
        if outcome == Outcome::Reached {
            self.planner.forget(wanted);
            self.planner.granted = Some(wanted);
        } else if let Some(pending) = self
            .planner
            .pending
            .as_mut()
            .filter(|it| it.wanted == wanted)
        {
            pending.obstacle = outcome.obstacle();
        }
        outcome
    }

    /// Clears evacuations that the budget covers, and that are enough if their blocks find the holes that
    /// they count on.
    pub(crate) fn clear_optimistically(&mut self, wanted: RoomRequest) -> Metered<()> {
        self.clear_optimistically_within(wanted, self.search_steps(wanted.request))
    }

    /// The same, for a space that can grow instead. Among short blocks, a long search costs more than it saves.
    pub(crate) fn clear_if_easy(&mut self, wanted: RoomRequest) -> Metered<()> {
        self.clear_optimistically_within(wanted, BRIEF_SEARCH)
    }

    fn clear_optimistically_within(&mut self, wanted: RoomRequest, steps: u64) -> Metered<()> {
        let request = wanted.request;
        for _ in 0..OPTIMISTIC_ROUNDS {
            if self.space.frames_in_flight() > 0 || wanted.is_met(self.space) {
                break;
            }
            let mut search = Search::new(self.space, request, steps, |at| self.by_relocating(at));
            let evacuation = search.cheapest(self.seeds_for(request));
            let Some(evacuation) = evacuation.filter(|it| self.is_worth_trying(it.range, it.price))
            else {
                break;
            };
            self.clear(evacuation, None, |_, gap| gap.fit(request).is_some())?;
        }
        Ok(())
    }

    /// An evacuation that moves most of the blocks is no better than a sweep, which is sure.
    fn is_worth_trying(&self, range: Extent, price: u64) -> bool {
        let moved = price.min(range.len().0.into());
        moved <= self.meter.units_left()
            && moved <= u64::from(self.space.used().0 / 2).max(self.cost_of(Units::ZERO))
    }

    /// Whether the request would need the padding between many blocks. No move wins that back where they are
    /// aligned alike.
    fn is_likely_padding(&self, request: Request) -> bool {
        let usable = u64::from(self.space.free().0).saturating_sub(self.space.padding());
        self.space.table().len() > FEW_BLOCKS
            && self.space.padding() > 0
            && usable < request.len.0.into()
    }

    fn search_steps(&self, request: Request) -> u64 {
        match (self.is_allocation || self.is_unlimited) && !self.is_likely_padding(request) {
            true => long_search(self.space, request),
            false => BRIEF_SEARCH,
        }
    }

    /// Takes only steps that bring `wanted` nearer for good, so it may stop anywhere.
    fn serve(&mut self, wanted: RoomRequest) -> Metered<Outcome> {
        let (request, is_met) = (wanted.request, |space: &Space| wanted.is_met(space));
        self.rules.keep = Keep::Nothing;
        if !is_met(self.space)
            && self.space.frames_in_flight() == 0
            && self.clear_surely(wanted, None)?
        {
            // Another thread, or the padding around a growing block, can keep an evacuation from being enough.
            return Ok(match is_met(self.space) {
                true => Outcome::Reached,
                false if wanted.growing.is_some() => Outcome::Blocked(Obstacle::Alignment),
                false => Outcome::Waiting,
            });
        }
        let will_be_met = |space: &Space| is_met(space) || space.has_gap_in_flight_for(request);
        let usable = u64::from((self.space.free() + self.space.in_flight()).0);
        let is_padding = self.is_allocation && self.is_likely_padding(request);
        let mut outcome = Outcome::Reached;
        if usable >= request.len.0.into() && !is_padding {
            let has_swept = self.planner.pending.is_some_and(|it| it.has_swept);
            // A sweep moves each block once, so no allocation costs more than a compaction.
            if !(self.is_unlimited && self.planner.moves.may_slide) {
                let heading = if has_swept {
                    Heading::Down(Offset::MAX)
                } else {
                    Heading::Any
                };
                self.gain(HOLES, heading, will_be_met)?;
            }
            if !will_be_met(self.space) {
                if !has_swept {
                    self.space.rewind_cursor();
                }
                if self.is_allocation && !self.is_unlimited && !has_swept {
                    // The ticks move longer blocks, and may yet find gains.
                    self.rules.keep = Keep::Sum;
                } else if let Some(pending) = &mut self.planner.pending {
                    pending.has_swept = true;
                }
                outcome = self.sweep(is_met)?;
            }
        }
        Ok(match outcome {
            _ if is_met(self.space) => Outcome::Reached,
            _ if outcome == Outcome::Waiting || will_be_met(self.space) => Outcome::Waiting,
            _ if self.is_allocation => outcome.blocked_or(Obstacle::Alignment),
            _ => Outcome::Blocked(
                self.diagnose(wanted)
                    .or(outcome.obstacle())
                    .unwrap_or(Obstacle::Alignment),
            ),
        })
    }

    /// Clears an evacuation that is sure to be enough, and returns whether there was one. `seed` is a gap that is
    /// worth a look, beside the longest.
    pub(crate) fn clear_surely(&mut self, wanted: RoomRequest, seed: Option<Gap>) -> Metered<bool> {
        let request = wanted.request;
        if let Some(Key { index, .. }) = wanted.growing {
            let steps = self.meter.steps_left().max(LONG_SEARCH);
            if let Some(evacuations) = self.cheapest_around(index, request, steps) {
                for evacuation in evacuations {
                    self.clear(evacuation, Some(index), |space, _| {
                        space.room_around(index).fit(request).is_some()
                    })?;
                }
                return Ok(true);
            }
        }
        let mut search = Search::new(self.space, request, self.search_steps(request), |at| {
            self.by_crossing(at)
        });
        let Some(evacuation) =
            search.cheapest(seed.into_iter().chain(self.space.longest_gaps(HOLES)))
        else {
            return Ok(false);
        };
        self.clear(evacuation, None, |_, gap| gap.fit(request).is_some())?;
        Ok(true)
    }

    /// The worst block of the evacuation whose worst is the least bad, if a brief search can tell.
    fn diagnose(&self, wanted: RoomRequest) -> Option<Obstacle> {
        // A price is a rank, a length and the block's slot.
        let clearing = |at: Progress<'_>| {
            if wanted.growing.is_some_and(|key| key.index == at.index) {
                return Some((Way::Vanishes, at.price));
            } else if let Some((way, _)) = self.by_relocating(at) {
                return Some((way, at.price));
            }
            let block = self.candidate(Node::of(at.index))?;
            let rank = if block.mobility == Mobility::Held {
                u32::MAX - 1
            } else {
                block.request.len.0
            };
            Some((
                Way::Crosses,
                at.price
                    .max(u64::from(rank) << u32::BITS | u64::from(at.index.0)),
            ))
        };
        let mut search = Search::new(self.space, wanted.request, BRIEF_SEARCH, clearing);
        match search.cheapest(self.space.longest_gaps(HOLES)) {
            Some(evacuation) => {
                Some(self.obstacle(self.candidate(Node::of(SlotIndex(evacuation.price as u32)))?))
            }
            None => (!search.has_given_up() && self.space.in_flight() == Units::ZERO)
                .then_some(Obstacle::Alignment),
        }
    }

    /// What keeps a refused need from being met, unless more ticks may be all that it takes.
    pub(crate) fn explain(&mut self, wanted: RoomRequest) -> Option<Obstacle> {
        let planner = &*self.planner;
        if let Some(obstacle) = planner
            .pending
            .filter(|it| it.wanted == wanted)
            .and_then(|it| it.obstacle)
            && self.still_holds(obstacle)
        {
            return Some(obstacle);
        }
        // Only ticks that are blocked have shown that they cannot get past a long block.
        let longest_move = if planner.are_ticks_blocked {
            planner.longest_tick_move
        } else {
            Units::MAX
        };
        (self.rules.longest_move, self.rules.in_pieces) = (longest_move, planner.moves.in_pieces);
        let obstacle = self.diagnose(wanted);
        obstacle.filter(|&it| it != Obstacle::Capacity || self.planner.are_ticks_blocked)
    }

    fn still_holds(&self, obstacle: Obstacle) -> bool {
        let Obstacle::Pin { handle_bits } = obstacle else {
            return true;
        };
        let key = Key::of(crate::handle::Handle::<()>::from_bits(handle_bits));
        self.space.table().get(key, None).is_some()
            && self
                .candidate(Node::of(key.index))
                .is_some_and(|it| it.mobility == Mobility::Held)
    }
}

//! What the planner keeps between calls, and how a call begins and ends.

use super::backoff::Backoff;
use super::budget::{Budget, Goal, Report, Status};
use super::demand::Demand;
use super::meter::{Meter, Metered, Stop};
use super::mover::Mover;
#[cfg(feature = "std")]
use super::pace::CopySpeed;
use super::pieces::CopyInPieces;
use super::request::{Pending, RoomRequest};
use super::step::{Keep, Rules};
use super::sweep::Sweep;
use crate::error::{Error, Obstacle};
use crate::space::{Extent, Flags, Granule, SlotIndex, Space, Trimmed, Units};

/// The ways in which a space's blocks may move.
#[derive(Clone, Copy)]
pub(crate) struct Moves {
    /// Whether a block's new range may overlap its old one.
    pub(crate) may_slide: bool,
    /// Whether a block that is longer than the budget may be copied over several calls.
    pub(crate) in_pieces: bool,
}

/// What has moved since the planner was built.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) units_moved: u64,
    pub(crate) blocks_moved: u64,
}

/// How a job stands, when the budget has not ended it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Reached,
    /// Nothing can be done now, but a later call may get further.
    Waiting,
    Blocked(Obstacle),
}

impl Outcome {
    pub(crate) fn obstacle(self) -> Option<Obstacle> {
        match self {
            Self::Blocked(obstacle) => Some(obstacle),
            _ => None,
        }
    }

    pub(super) fn blocked_or(self, obstacle: Obstacle) -> Self {
        Self::Blocked(self.obstacle().unwrap_or(obstacle))
    }
}

#[derive(Clone)]
pub(crate) struct Planner {
    pub(super) goal: Goal,
    pub(super) moves: Moves,
    /// The longest block that an allocation can move, and that the last tick could.
    pub(super) longest_alloc_move: Units,
    pub(super) longest_tick_move: Units,
    pub(super) are_ticks_blocked: bool,
    pub(super) demand: Demand,
    pub(super) pending: Option<Pending>,
    /// A request whose room stays until the space next changes.
    pub(super) granted: Option<RoomRequest>,
    /// Whether the gains for headroom ran out in a space at rest, so that the sweep began.
    pub(super) has_swept: bool,
    pub(super) sweep: Sweep,
    /// The space's edits and the longest move when the last search for unpinned blocks began.
    pub(super) unpinned_tried: (u64, Units),
    pub(super) copy: Option<CopyInPieces>,
    pub(super) backoff: Backoff,
    pub(crate) totals: Totals,
    /// The space's edits that were the planner's own, less one for each other change that matters.
    own_edits: u64,
    /// [`changes`](Self::changes) when the last call ended.
    changes_seen: u64,
    #[cfg(feature = "std")]
    speed: CopySpeed,
}

impl Planner {
    pub(crate) fn new(goal: Goal, moves: Moves) -> Self {
        Self {
            goal,
            moves,
            longest_alloc_move: Units::ZERO,
            longest_tick_move: Units::ZERO,
            are_ticks_blocked: false,
            demand: Demand::new(),
            pending: None,
            granted: None,
            has_swept: false,
            sweep: Sweep::new(),
            unpinned_tried: (0, Units::ZERO),
            copy: None,
            backoff: Backoff::default(),
            totals: Totals::default(),
            own_edits: 0,
            changes_seen: 0,
            #[cfg(feature = "std")]
            speed: CopySpeed::GUESS,
        }
    }

    pub(crate) fn goal(&self) -> Goal {
        self.goal
    }

    #[inline]
    pub(crate) fn moves(&self) -> Moves {
        self.moves
    }

    /// The longest block that a call with this budget moves whole.
    #[cfg(feature = "sync")]
    pub(crate) fn longest_move<M: Mover>(&self, budget: Budget, granule: Granule) -> Units {
        self.meter::<M>(budget, granule).longest_move
    }

    pub(crate) fn can_move(&self, budget: Budget, granule: Granule) -> bool {
        Meter::new(budget, granule).longest_move > Units::ZERO
    }

    pub(crate) fn set_alloc_budget(&mut self, budget: Budget, granule: Granule) {
        self.longest_alloc_move = Meter::new(budget, granule).longest_move;
    }

    /// Headroom follows the largest request.
    #[inline]
    pub(crate) fn note_request(&mut self, len: Units) {
        self.demand.note_request(len);
    }

    /// The ticks keep no headroom for the requests so far.
    #[cfg(feature = "sync")]
    pub(crate) fn waive_headroom(&mut self) {
        self.demand.waive();
    }

    /// Forgets every request, for a space that was emptied.
    pub(crate) fn forget_requests(&mut self) {
        (self.demand, self.pending, self.granted) = (Demand::new(), None, None);
    }

    /// Must be called when a block loses its last pin.
    pub(crate) fn note_unpin(&mut self, space: &mut Space, index: SlotIndex) {
        self.sweep.note_unpin(space, index);
        (self.own_edits, self.changes_seen) = (
            self.own_edits.wrapping_sub(1),
            self.changes_seen.wrapping_add(1),
        );
    }

    /// Forgets what it knows of the layout, which someone else has changed.
    pub(crate) fn start_over(&mut self, space: &mut Space) {
        self.cancel_copy(space);
        self.sweep.start_over(space);
    }

    /// Differs after any change to the space but the planner's own moves.
    pub(crate) fn changes(&self, space: &Space) -> u64 {
        space.edits().wrapping_sub(self.own_edits)
    }

    /// Whether a caller waits for room, or has yet to take it.
    pub(crate) fn is_room_wanted(&self, space: &Space) -> bool {
        self.pending.is_some() || self.granted.is_some() && self.changes(space) == self.changes_seen
    }

    /// Gives up the copy in pieces if its range would meet `wanted`, and returns whether it did.
    pub(crate) fn cancel_copy_for(&mut self, space: &mut Space, wanted: RoomRequest) -> bool {
        let Some(mut room) = space.room_around_reserved() else {
            return false;
        };
        if let Some(own) = wanted.growing.map(|key| space.room_around(key.index))
            && own.start <= room.end
            && room.start <= own.end
        {
            room = room.hull(own);
        }
        let is_enough = room.fit(wanted.request).is_some();
        if is_enough {
            self.cancel_copy(space);
        }
        is_enough
    }

    fn meter<M: Mover>(&self, budget: Budget, granule: Granule) -> Meter {
        #[cfg_attr(not(feature = "std"), expect(unused_mut))]
        let mut meter = Meter::new(budget, granule);
        #[cfg(feature = "std")]
        if let Some(time) = budget.time {
            meter.start_clock(time, M::COPIES_AT_ONCE.then_some(self.speed));
        }
        meter
    }

    /// Begins a call.
    #[inline]
    pub(crate) fn begin<'a, M: Mover>(
        &'a mut self,
        space: &'a mut Space,
        mover: &'a mut M,
        budget: Budget,
    ) -> Work<'a, M> {
        let meter = self.meter::<M>(budget, space.table().granule());
        if mover.locks().is_some_and(|locks| locks.take_released()) {
            self.sweep.note_release(space);
        }
        if self.changes(space) != self.changes_seen
            || self.granted.is_some_and(|it| !it.is_live(space))
        {
            self.granted = None;
        }
        let rules = Rules {
            // A budget of nothing shows whether there is work, by ending at the first move.
            longest_move: if meter.longest_move == Units::ZERO {
                Units::MAX
            } else {
                meter.longest_move
            },
            in_pieces: self.moves.in_pieces,
            may_detour: true,
            keep: Keep::Nothing,
            spared: Extent::EMPTY,
        };
        Work {
            edits: space.edits(),
            planner: self,
            space,
            mover,
            meter,
            rules,
            is_unlimited: budget == Budget::UNLIMITED,
            is_allocation: false,
            is_tick: false,
            run_until: Units::ZERO,
            refusal: None,
        }
    }
}

/// One call of the planner.
pub(crate) struct Work<'a, M> {
    pub(crate) planner: &'a mut Planner,
    pub(crate) space: &'a mut Space,
    pub(crate) mover: &'a mut M,
    pub(super) meter: Meter,
    pub(super) rules: Rules,
    pub(super) is_unlimited: bool,
    pub(super) is_allocation: bool,
    pub(super) is_tick: bool,
    /// A sweep asks whether it has done enough only once its hole is this long.
    pub(super) run_until: Units,
    /// Why the system gave no memory for a move.
    pub(super) refusal: Option<Error>,
    /// The space's edits before the call's own.
    edits: u64,
}

impl<M: Mover> Work<'_, M> {
    /// An allocation cannot wait for a later call, so it copies nothing in pieces.
    pub(crate) fn for_allocation(mut self) -> Self {
        (self.is_allocation, self.rules.in_pieces) = (true, false);
        self
    }

    /// No block is relocated into `range`.
    #[cfg(feature = "sync")]
    pub(crate) fn sparing(mut self, range: Extent) -> Self {
        self.rules.spared = range;
        self
    }

    /// Ends a call whose budget buys nothing.
    pub(crate) fn need_budget(&self) -> Metered<()> {
        (self.meter.longest_move > Units::ZERO)
            .then_some(())
            .ok_or(Stop)
    }

    /// What its moves have cost so far, in units.
    pub(crate) fn cost(&self) -> u64 {
        self.meter.units_moved + self.meter.blocks_moved as u64 * self.cost_of(Units::ZERO)
    }

    /// Turns the ranges whose frames have ended, and those on the free lists, into holes.
    pub(super) fn merge_freed(&mut self) -> Metered<()> {
        while self.space.has_landed() {
            self.meter.step()?;
            self.space.release_oldest_flight();
        }
        // These are the user's changes, which have waited until now. The first round may have begun in an
        // earlier call, so a second gets what was freed since.
        let mut rounds = 0;
        while self.space.has_cached() {
            match self.meter.step() {
                Err(Stop) if rounds > 0 => break,
                paid => paid?,
            }
            let edits = self.space.edits();
            let goes_on = self.space.merge_next();
            self.edits += self.space.edits() - edits;
            rounds += u8::from(!goes_on);
        }
        self.meter.give_turn();
        Ok(())
    }

    pub(super) fn may_settle(&self, index: SlotIndex) -> bool {
        self.space.table().flags(index).has(Flags::WATCHED)
            && self.planner.backoff.may_settle(index) == Some(true)
    }

    /// Gives the memory behind a free range back to the system.
    pub(crate) fn give_back(&mut self, free: Extent) -> Metered<()> {
        self.meter.step()?;
        while self
            .meter
            .give_back(|at_most| self.mover.give_back(free, at_most))?
        {}
        Ok(())
    }

    /// Gives back the memory of some slots that are not in use. Returns where to go on, unless it is done.
    pub(crate) fn give_back_slots(&mut self, mut done: Trimmed) -> Metered<Option<Trimmed>> {
        let (before, mut is_done) = (self.space.footprint_bytes(), false);
        self.meter.give_back(|_| {
            is_done = self
                .space
                .trim_slots(done, |slots| self.mover.give_back_slots(slots))
                .map(|next| done = next)
                .is_none();
            // It may have called the system even if nothing is gained.
            Units::within(before.saturating_sub(self.space.footprint_bytes())).max(Units(1))
        })?;
        Ok((!is_done).then_some(done))
    }

    /// Ends the call. The error is the system's, if that kept a block from moving.
    pub(crate) fn end(self, outcome: Metered<Outcome>) -> (Report, Option<Error>) {
        let (granule, can_move) = (self.space.table().granule(), self.need_budget().is_ok());
        let outcome = outcome.unwrap_or_else(|Stop| match self.refusal {
            Some(_) => Outcome::Blocked(Obstacle::SystemMemory),
            None if can_move => Outcome::Waiting,
            None => Outcome::Blocked(Obstacle::Budget {
                least_bytes: granule.size(Units(1)),
            }),
        });
        let planner = self.planner;
        planner.own_edits = planner
            .own_edits
            .wrapping_add(self.space.edits() - self.edits);
        planner.changes_seen = planner.changes(self.space);
        #[cfg(feature = "std")]
        if let Some(speed) = self.meter.measured_speed() {
            planner.speed = speed;
        }
        if self.is_tick {
            planner.demand.end_tick();
            planner.are_ticks_blocked = can_move && outcome.obstacle().is_some();
            planner.longest_tick_move = self.meter.longest_move;
        }
        let bytes_moved = self
            .meter
            .units_moved
            .saturating_mul(granule.measure(Units(1)));
        let report = Report {
            bytes_moved: usize::try_from(bytes_moved).unwrap_or(usize::MAX),
            blocks_moved: self.meter.blocks_moved,
            status: match outcome {
                Outcome::Reached => Status::Done,
                Outcome::Waiting => Status::InProgress,
                Outcome::Blocked(_) => Status::Blocked,
            },
            obstacle: outcome.obstacle(),
        };
        (report, self.refusal)
    }
}

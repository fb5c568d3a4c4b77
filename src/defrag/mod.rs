//! Chooses the next moves within a budget.
//!
//! A move is plain data. The planner updates the [`Space`] and lists the moves of one slice; the
//! caller copies the bytes, in that order, before it asks for more. Every job can pause at any step
//! and resume on a later call, whatever was allocated or freed in between.

#![forbid(unsafe_code)]

mod allowance;
mod bubble;
mod budget;
mod clearing;
mod copier;
mod demand;
mod descent;
mod diagnosis;
mod digging;
mod gate;
mod gather;
mod headroom;
mod hops;
mod joining;
mod leftovers;
mod meter;
mod moves;
mod need;
#[cfg(feature = "std")]
mod pace;
mod planner;
mod ranges;
mod requests;
mod reserve;
mod restless;
#[cfg(test)]
mod rig;
#[cfg(feature = "debug")]
mod scramble;
mod search;
mod shortcut;
#[cfg(test)]
mod tests;
mod thrift;
mod window;
mod work;

use alloc::vec::Vec;

use crate::error::Error;
use crate::fallible::try_vec;
use crate::mirror::mirror;
use crate::space::{BlockId, Granule, Mark, Offset, Space, Spot, UNIT, Units};
pub use budget::{Budget, Goal, Report, Status};
use copier::Copier;
pub(crate) use descent::Ceiling;
pub(crate) use diagnosis::Cause;
use diagnosis::Diagnosis;
use gate::Warden;
pub(crate) use gate::{Keeper, Terms};
use headroom::Headroom;
pub(crate) use hops::{Errand, Hopper, Step};
use meter::SLICE_MOVES;
pub(crate) use meter::{Meter, Pause, Paused};
pub(crate) use moves::Move;
pub(crate) use need::Need;
use planner::Planner;
pub(crate) use planner::Task;
pub(crate) use ranges::{Ghosts, clear_of_ghosts};
use requests::Requests;
pub(crate) use restless::Access;
#[cfg(feature = "debug")]
pub(crate) use scramble::scramble;
use thrift::Credit;
use window::Effort;
use work::Work;

pub(crate) struct Defragmenter {
    planner: Planner,
    copier: Copier,
    moves: Vec<Move>,
    granule: Granule,
    credit: Credit,
    /// Whether the call under way has earned its credit.
    is_counted: bool,
    /// Why the last tick was blocked, if it was.
    ticks_blocked_by: Option<Cause>,
    #[cfg(feature = "std")]
    speed: pace::CopySpeed,
}

mirror!(Defragmenter {
    clone: planner, copier, granule, credit, is_counted, ticks_blocked_by, #[cfg(feature = "std")] speed;
    scratch: moves;
});

impl Defragmenter {
    pub(crate) const RESERVED_BYTES: usize = size_of::<[Move; SLICE_MOVES]>();

    pub(crate) fn new(goal: Goal, granule: Granule) -> Result<Self, Error> {
        Ok(Self {
            planner: Planner::new(goal, Headroom::new(goal == Goal::Packed)),
            granule,
            credit: Credit::new(),
            is_counted: true,
            ticks_blocked_by: None,
            copier: Copier::new(),
            moves: try_vec(SLICE_MOVES)?,
            #[cfg(feature = "std")]
            speed: pace::CopySpeed::GUESS,
        })
    }

    #[inline]
    pub(crate) fn goal(&self) -> Goal {
        self.planner.goal
    }

    /// Where allocations can make their own room, ticks spend less on sparing them that.
    pub(crate) fn set_alloc_budget(&mut self, budget: Budget) {
        let reach = self.reach(budget.measured_in(self.granule));
        self.planner.headroom.set_alloc_reach(reach);
    }

    pub(crate) fn set_copy_in_pieces(&mut self, is_allowed: bool) {
        self.copier.is_allowed = is_allowed;
    }

    /// Headroom follows the largest request.
    #[inline]
    pub(crate) fn note_request(&mut self, len: Units) {
        self.planner.headroom.note_request(len);
    }

    /// An allocation that finds no hole outside the window is likely to take the heart of it. A job
    /// for headroom then does better to search again.
    pub(crate) fn note_miss(&mut self, space: &mut Space) {
        if matches!(self.planner.window.job(), Some((_, Effort::WindowsOnly))) {
            self.planner
                .window
                .abandon_with_copy(space, &mut self.copier);
        }
    }

    /// Packing may copy a block into the start of the headroom. A new block at `spot`, just above that
    /// copy, would cut the headroom in two. Returns whether the copy has ended for that reason.
    #[cold]
    pub(crate) fn return_headroom(&mut self, space: &mut Space, spot: Spot) -> bool {
        let hole = space.hole_after(spot.owner);
        self.planner.window.job().is_none()
            && self.planner.headroom.is_scarce_in(space, hole)
            && self.copier.yield_once(space)
    }

    /// Makes the next ticks work towards `need`.
    pub(crate) fn remember(&mut self, need: Need) {
        self.planner.requests.remember(need);
    }

    /// Has the work for `need` start afresh, by sliding the blocks down in their order. That may move
    /// them all, but it cannot fail if some stretch has the free units.
    #[cfg(feature = "sync")]
    pub(crate) fn slide_for(&mut self, space: &mut Space, need: Need) {
        self.forget_need(space, need);
        self.stop(space);
        self.planner.window.slides_for = Some(need);
    }

    /// Forgets every request, for a space that was emptied.
    pub(crate) fn forget_requests(&mut self, space: &mut Space) {
        self.planner.requests = Requests::new();
        self.planner.headroom.forget();
        self.planner.window.abandon(space);
    }

    /// Ends the work for a need that was met in another way.
    pub(crate) fn forget_need(&mut self, space: &mut Space, need: Need) {
        self.forget_needs(space, |other| other == need);
    }

    fn forget_needs(&mut self, space: &mut Space, is_gone: impl Fn(Need) -> bool) {
        let planner = &mut self.planner;
        for need in planner.requests.needs().filter(|&need| is_gone(need)) {
            planner.requests.forget(need);
        }
        if planner.window.job().is_some_and(|(need, _)| is_gone(need)) {
            planner.window.abandon(space);
        }
        planner.awaited.take_if(|(need, _)| is_gone(*need));
        planner.window.slides_for.take_if(|need| is_gone(*need));
    }

    /// Ends the search that is under way, since some ids that it has noted are out of use.
    pub(crate) fn forget_ids(&mut self, space: &mut Space) {
        self.planner.window.abandon(space);
    }

    #[inline]
    pub(crate) fn has_requests(&self) -> bool {
        !self.planner.requests.is_empty()
    }

    /// Whether it keeps the room that it made for a caller who has not come back yet.
    pub(crate) fn holds_room(&self, space: &Space) -> bool {
        self.planner.awaited_need(space).is_some()
    }

    /// Whether a tick would be `Done` at once, in a space that can reach up to `end`. In O(1). It
    /// takes parked blocks for live ones.
    #[inline]
    pub(crate) fn is_content(&self, space: &Space, end: Offset) -> bool {
        self.copier.is_idle()
            && self.ticks_blocked_by.is_none()
            && self.planner.is_content(space, end)
    }

    /// The block that is being copied in pieces.
    pub(crate) fn copying(&self) -> Option<BlockId> {
        self.copier.copying()
    }

    /// Whether the block needs [`touch`](Self::touch) and [`forget`](Self::forget), though its
    /// record has no watch.
    pub(crate) fn knows(&self, id: BlockId) -> bool {
        let planner = &self.planner;
        let job = planner.window.job().map(|(need, _)| need);
        let awaited = planner.awaited.map(|(need, _)| need);
        let mut needs = planner.requests.needs().chain(job).chain(awaited);
        self.copying() == Some(id) || needs.any(|need| need.growing() == Some(id))
    }

    /// Must be called whenever a block's contents may change, so that no piece of it goes stale.
    pub(crate) fn touch(&self, space: &Space, id: BlockId, access: Access) {
        self.copier.touch(space, id, access);
    }

    /// Must be called when a block is pinned or unpinned.
    pub(crate) fn note_pin(&mut self, space: &mut Space, id: BlockId) {
        self.copier.note_pin(space, id);
    }

    /// Must be called when a block is freed or resized.
    pub(crate) fn forget(&mut self, space: &mut Space, id: BlockId) {
        self.copier.forget(space, id);
        self.forget_needs(space, |need| need.growing() == Some(id));
    }

    /// No headroom is kept for the requests so far.
    #[cfg(feature = "sync")]
    pub(crate) fn waive_headroom(&mut self) {
        self.planner.headroom.waive_headroom();
    }

    /// Frees the range held for a copy in pieces, which starts over later.
    pub(crate) fn cancel_copy(&mut self, space: &mut Space) {
        self.copier.cancel(space);
    }

    /// Gives up the copy and the window that are under way.
    pub(crate) fn stop(&mut self, space: &mut Space) {
        self.planner
            .window
            .abandon_with_copy(space, &mut self.copier);
    }

    /// The longest block that a call with this budget moves whole.
    pub(crate) fn reach(&self, budget: Budget) -> Units {
        self.meter(budget).longest_whole_move()
    }

    fn meter(&self, budget: Budget) -> Meter {
        let meter = Meter::new(budget, self.granule);
        #[cfg(feature = "std")]
        if let Some(time) = budget.time {
            let mut meter = meter;
            meter.start_clock(time, self.speed);
            return meter;
        }
        meter
    }

    /// Begins a call.
    pub(crate) fn begin(
        &mut self,
        space: &mut Space,
        keeper: &mut dyn Keeper,
        task: Task,
        budget: Budget,
    ) -> Meter {
        let warden = Warden::new(keeper);
        let mut meter = self.meter(budget);
        if matches!(task, Task::Allocate(_) | Task::Pack) {
            meter.make_last_call();
        }
        if warden.terms.has_gates {
            meter.mind_gates();
            if warden.keeper.take_released() {
                space.note_change();
            }
        }
        match task {
            Task::Allocate(_) => meter.plan_generously(),
            _ => self
                .copier
                .review_restless(space, &warden, meter.longest_whole_move()),
        }
        self.is_counted = matches!(task, Task::Allocate(_));
        self.copier.review_copy(space, &warden);
        self.planner.begin(space, task, meter.longest_whole_move());
        meter
    }

    /// Waits for the first slice, since a parked block's free is an edit only once it is released.
    fn count_call(&mut self, space: &Space, meter: &mut Meter, task: Task) {
        self.credit.earn(space.edits());
        meter.set_standing(self.credit.standing());
        if let Task::Tick = task {
            self.planner.headroom.begin_tick(space);
        }
    }

    /// Plans one slice, on a space with no parked blocks.
    pub(crate) fn plan(
        &mut self,
        space: &mut Space,
        keeper: &mut dyn Keeper,
        meter: &mut Meter,
        task: Task,
        moves: &mut Vec<Move>,
    ) -> Paused<Status> {
        if !core::mem::replace(&mut self.is_counted, true) {
            self.count_call(space, meter, task);
        }
        let copier = &mut self.copier;
        moves.clear();
        let work = &mut Work {
            space,
            meter,
            copier,
            warden: Warden::new(keeper),
            moves,
            too_long: Units::MAX,
        };
        let status = self.planner.plan(work, task)?;
        let waiting = status == Status::Blocked && work.awaits_restless();
        Ok(if waiting { Status::InProgress } else { status })
    }

    /// In place of [`plan`](Self::plan) where no block may slide. It plans up to one block's move.
    pub(crate) fn plan_hop(
        &mut self,
        (hopper, ghosts): (&mut Hopper, &impl Ghosts),
        space: &mut Space,
        keeper: &mut dyn Keeper,
        meter: &mut Meter,
        errand: Errand,
        moves: &mut Vec<Move>,
    ) -> Paused<Step> {
        moves.clear();
        let work = &mut Work {
            space,
            meter,
            copier: &mut self.copier,
            warden: Warden::new(keeper),
            moves,
            too_long: Units::MAX,
        };
        let step = hopper.step(work, ghosts, errand);
        self.planner.cause = work.meter.can_move().then(|| hopper.cause());
        step
    }

    /// Lends out the list that [`plan`](Self::plan) fills, which has room for a slice.
    pub(crate) fn take_move_list(&mut self) -> Vec<Move> {
        core::mem::take(&mut self.moves)
    }

    /// If a panic loses the list, the next slice allocates another.
    pub(crate) fn return_move_list(&mut self, moves: Vec<Move>) {
        self.moves = moves;
    }

    /// Ends a call. The cause comes with a report that is blocked.
    pub(crate) fn end(
        &mut self,
        meter: &Meter,
        task: Task,
        status: Status,
    ) -> (Report, Option<Cause>) {
        #[cfg(feature = "std")]
        if let Some(speed) = meter.measured_speed() {
            self.speed = speed;
        }
        let cause = match meter.can_move() {
            true => self.planner.cause.unwrap_or(Cause::Size),
            false => self.planner.cause.unwrap_or(Cause::NO_BUDGET),
        };
        let cause = (status == Status::Blocked).then_some(cause);
        if let Task::Tick = task {
            self.ticks_blocked_by = cause.filter(|_| meter.can_move());
        }
        (meter.report(status), cause)
    }

    /// What keeps a refused need from being met, unless more ticks may be all that it takes.
    pub(crate) fn explain(
        &mut self,
        space: &mut Space,
        keeper: &mut dyn Keeper,
        need: Need,
    ) -> Option<Cause> {
        let reach = self.planner.tick_reach;
        let known = (self.planner.requests.cause_for(need))
            .or_else(|| self.diagnose_briefly(space, keeper, need));
        known.filter(|&cause| match cause {
            Cause::Length(len) => len > reach && reach > Units::ZERO,
            Cause::Pin(id) => {
                space.is_placed(id) && (space[id].pins > 0 || Warden::new(keeper).is_held(id))
            }
            Cause::Alignment | Cause::Size => true,
        })
    }

    /// For a need that no job has failed on yet. In a space too large to walk at once, whatever
    /// blocks the ticks has to serve.
    fn diagnose_briefly(
        &mut self,
        space: &mut Space,
        keeper: &mut dyn Keeper,
        need: Need,
    ) -> Option<Cause> {
        let reach = (self.ticks_blocked_by).map_or(Units::MAX, |_| self.planner.tick_reach);
        let budget = Budget::bytes((reach.0 as usize).saturating_mul(UNIT));
        let meter = &mut Meter::new(budget, self.granule);
        meter.plan_briefly();
        let borrowed_mark = space.mark(Mark::Fencing);
        let mut diagnosis = Diagnosis::begin(space);
        let work = &mut Work {
            space,
            meter,
            copier: &mut self.copier,
            warden: Warden::new(keeper),
            moves: &mut self.moves,
            too_long: Units::MAX,
        };
        let verdict = diagnosis.advance(work, need);
        work.space.set_mark(Mark::Fencing, borrowed_mark);
        let is_length = |cause: &Cause| matches!(cause, Cause::Length(_));
        match verdict {
            Ok(verdict) if verdict.is_open => None,
            // Blocks may yet move around a pin.
            Ok(verdict) if matches!(verdict.cause, Cause::Pin(_)) => {
                verdict.hopeless_at.map(|_| verdict.cause)
            }
            Ok(verdict) => Some(verdict.cause),
            Err(Pause) => self.ticks_blocked_by.filter(is_length),
        }
    }
}

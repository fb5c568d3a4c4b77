//! Chooses the next moves within a budget.
//!
//! A move is plain data. The planner updates the [`Space`] and lists the moves of one slice; the
//! caller copies the bytes, in that order, before it asks for more. Every job can pause at any step
//! and resume on a later call, whatever was allocated or freed in between.

#![forbid(unsafe_code)]

mod bubble;
mod budget;
mod clearing;
mod copier;
mod headroom;
mod meter;
mod need;
#[cfg(feature = "std")]
mod pace;
mod requests;
#[cfg(test)]
mod rig;
#[cfg(feature = "debug")]
mod scramble;
mod search;
#[cfg(test)]
mod tests;
mod window;
mod work;

use alloc::vec::Vec;

use crate::error::Error;
use crate::fallible::try_vec;
use crate::space::{BlockId, Space, Units};
use bubble::{Aim, Bubble};
pub use budget::{Budget, Goal, Report, Status};
pub(crate) use copier::Access;
use copier::Copier;
use headroom::Headroom;
pub(crate) use meter::{Meter, Pause};
use meter::{Paused, SLICE_MOVES};
pub(crate) use need::Need;
use requests::Requests;
#[cfg(feature = "debug")]
pub(crate) use scramble::scramble;
use window::{Effort, Window};
pub(crate) use work::Move;
use work::{Impasse, Work};

/// What a call asks for.
#[derive(Clone, Copy)]
pub(crate) enum Task {
    /// Remembered requests, then headroom, then the goal.
    Tick,
    /// One need, ahead of time. It is remembered until it is met.
    MakeRoom(Need),
    /// The same, for a call that takes the room at once or refuses.
    Allocate(Need),
    Pack,
}

pub(crate) struct Defragmenter {
    planner: Planner,
    copier: Copier,
    moves: Vec<Move>,
    #[cfg(feature = "std")]
    speed: pace::CopySpeed,
}

struct Planner {
    goal: Goal,
    requests: Requests,
    /// The last need that was met, and the space's count of changes then. Until that count goes on,
    /// its caller has not come back for the room.
    awaited: Option<(Need, u64)>,
    headroom: Headroom,
    window: Window,
    bubble: Bubble,
}

impl Defragmenter {
    pub(crate) const RESERVED_BYTES: usize = size_of::<[Move; SLICE_MOVES]>();

    pub(crate) fn new(goal: Goal) -> Result<Self, Error> {
        let planner = Planner {
            goal,
            requests: Requests::new(),
            awaited: None,
            headroom: Headroom::new(),
            window: Window::new(),
            bubble: Bubble::new(),
        };
        Ok(Self {
            planner,
            copier: Copier::new(),
            moves: try_vec(SLICE_MOVES)?,
            #[cfg(feature = "std")]
            speed: pace::CopySpeed::GUESS,
        })
    }

    pub(crate) fn goal(&self) -> Goal {
        self.planner.goal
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

    /// Makes the next ticks work towards `need`.
    pub(crate) fn remember(&mut self, need: Need) {
        self.planner.requests.remember(need);
    }

    /// Forgets every request, for a space that was emptied.
    pub(crate) fn forget_requests(&mut self, space: &mut Space) {
        self.planner.requests = Requests::new();
        self.planner.headroom = Headroom::new();
        self.planner.window.abandon(space);
    }

    /// If not, the block needs neither [`touch`](Self::touch) nor [`forget`](Self::forget).
    #[inline(always)]
    pub(crate) fn may_watch(&self, id: BlockId) -> bool {
        self.copier.may_watch(id)
    }

    /// Must be called whenever a block's contents may change, so that no piece of it goes stale.
    #[inline(always)]
    pub(crate) fn touch(&self, id: BlockId, access: Access) {
        #[cold]
        #[inline(never)]
        fn touch_watched(copier: &Copier, id: BlockId, access: Access) {
            copier.touch(id, access);
        }
        if self.may_watch(id) {
            touch_watched(&self.copier, id, access);
        }
    }

    /// Must be called before a block is freed, resized or pinned.
    #[inline]
    pub(crate) fn forget(&mut self, space: &mut Space, id: BlockId) {
        if self.may_watch(id) {
            self.copier.forget(space, id);
        }
    }

    /// Frees the range held for a copy in pieces, which starts over later.
    pub(crate) fn cancel_copy(&mut self, space: &mut Space) {
        self.copier.cancel(space);
    }

    /// Gives up the copy and the window that are under way.
    #[cfg(feature = "debug")]
    pub(crate) fn stop(&mut self, space: &mut Space) {
        self.planner
            .window
            .abandon_with_copy(space, &mut self.copier);
    }

    /// Begins a call.
    pub(crate) fn begin(&mut self, space: &mut Space, task: Task, budget: Budget) -> Meter {
        let mut meter = Meter::new(budget);
        #[cfg(feature = "std")]
        if let Some(time) = budget.time {
            meter.start_clock(time, self.speed);
        }
        match task {
            Task::Allocate(_) => meter.plan_generously(),
            _ => {
                // A block that settles is a change, but no sign that a caller came for its room.
                let awaited = self.planner.awaited_need(space);
                self.copier.review_restless(space);
                self.planner.awaited = awaited.map(|need| (need, space.changes()));
            }
        }
        self.copier.review_copy(space);
        meter
    }

    /// Plans one slice, on a space with no parked blocks.
    pub(crate) fn plan(
        &mut self,
        space: &mut Space,
        meter: &mut Meter,
        task: Task,
        moves: &mut Vec<Move>,
    ) -> Paused<Status> {
        debug_assert!(!space.has_parked());
        let copier = &mut self.copier;
        moves.clear();
        let work = &mut Work {
            space,
            meter,
            copier,
            moves,
            too_long: Units::MAX,
        };
        let status = match task {
            Task::Tick => self.planner.tick(work)?,
            Task::MakeRoom(need) | Task::Allocate(need) => self.planner.meet(work, need)?,
            Task::Pack => self.planner.pack(work, Aim::Pack)?,
        };
        let waiting =
            status == Status::Blocked && work.meter.can_move() && self.copier.is_waiting();
        Ok(if waiting { Status::InProgress } else { status })
    }

    /// Lends out the list that [`plan`](Self::plan) fills, which has room for a slice.
    pub(crate) fn take_move_list(&mut self) -> Vec<Move> {
        core::mem::take(&mut self.moves)
    }

    /// If a panic loses the list, the next slice allocates another.
    pub(crate) fn return_move_list(&mut self, moves: Vec<Move>) {
        self.moves = moves;
    }

    /// Ends a call.
    pub(crate) fn end(&mut self, meter: &Meter, status: Status) -> Report {
        #[cfg(feature = "std")]
        if let Some(speed) = meter.measured_speed() {
            self.speed = speed;
        }
        meter.report(status)
    }
}

impl Planner {
    fn awaited_need(&self, space: &Space) -> Option<Need> {
        let (need, at) = self.awaited?;
        (at == space.changes()).then_some(need)
    }

    fn tick(&mut self, work: &mut Work<'_>) -> Paused<Status> {
        loop {
            let status = self.serve_in_order(work)?;
            // A later job may have met a request whose own job failed.
            if !self
                .requests
                .needs()
                .any(|need| need.is_possible(work.space) && need.is_met(work.space))
            {
                return Ok(status);
            }
        }
    }

    fn serve_in_order(&mut self, work: &mut Work<'_>) -> Paused<Status> {
        // The request whose window is under way goes first, or two would undo each other's search.
        if let Some((need, Effort::Everything)) = self.window.job() {
            self.meet(work, need)?;
        }
        let mut all_met = true;
        for need in self.requests.needs() {
            all_met &= self.meet(work, need)? == Status::Done || !self.requests.contains(need);
        }

        let status = match (self.goal, self.awaited_need(work.space)) {
            (Goal::Headroom, None) => self.keep_headroom(work)?,
            (Goal::Packed, None) => {
                self.keep_headroom(work)?;
                self.pack(work, Aim::SpareHeadroom(self.headroom.kept(work.space)))?
            }
            // Packing keeps the length of a free range, but not its neighbours or its alignment.
            (Goal::Packed, Some(Need::Range(request)))
                if request.padded_len() == request.len
                    || request.padded_len().0 <= work.space.free().0 / 2 =>
            {
                self.pack(work, Aim::Spare(request.len))?
            }
            (_, Some(_)) => Status::Done,
        };
        Ok(if all_met { status } else { Status::Blocked })
    }

    fn meet(&mut self, work: &mut Work<'_>, need: Need) -> Paused<Status> {
        let possible = need.is_possible(work.space);
        if possible && !need.is_met(work.space) {
            let changes = work.space.changes();
            let request = self.requests.remember(need);
            if !work.meter.can_move()
                || request
                    .impasse
                    .is_some_and(|it| it.still_holds(changes, work.meter))
            {
                return Ok(Status::Blocked);
            }
            if !self
                .window
                .advance(work, &mut self.bubble, need, Effort::Everything)?
            {
                self.requests.note_failure(
                    need,
                    Impasse {
                        at: changes,
                        too_long: self.window.too_long,
                    },
                );
                return Ok(Status::Blocked);
            }
        }
        if self.window.job() == Some((need, Effort::Everything)) {
            self.window.abandon_with_copy(work.space, work.copier);
        }
        self.requests.forget(need);
        if !possible {
            return Ok(Status::Blocked);
        }
        self.awaited = Some((need, work.space.changes()));
        Ok(Status::Done)
    }

    fn keep_headroom(&mut self, work: &mut Work<'_>) -> Paused<Status> {
        self.headroom.keep(work, &mut self.window, &mut self.bubble)
    }

    fn pack(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<Status> {
        if !work.meter.can_move() {
            return Ok(if self.bubble.finds_gap(work)? {
                Status::Blocked
            } else {
                Status::Done
            });
        }
        if self.window.job().is_some() {
            self.window.abandon_with_copy(work.space, work.copier);
        }
        self.bubble.advance(work, aim)
    }
}

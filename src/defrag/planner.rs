//! Decides which job a call works on: a request, headroom, or packing.

use super::bubble::{Aim, Bubble};
use super::budget::{Goal, Status};
use super::descent::{Ceiling, Descent};
use super::diagnosis::Cause;
use super::headroom::Headroom;
use super::meter::Paused;
use super::need::Need;
use super::requests::{Failure, Requests};
use super::thrift::Debt;
use super::window::{Effort, Fallback, Window};
use super::work::{Impasse, Work};
use crate::space::{Offset, Space, Units};

/// After so many allocations that needed moves with no tick between, nobody seems to tick.
const ALLOCATIONS_BETWEEN_TICKS: u32 = 64;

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
    /// Brings the blocks down, and leaves the space's end wherever that needed it.
    Descend(Ceiling),
}

/// How an allocation goes about its need.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Manner {
    /// It runs a job of its own.
    Lead,
    /// Earlier refusals are being worked on, so it first tries the one way that disturbs nothing.
    Dig,
    /// It lends its budget to the job under way.
    Help,
}

#[derive(Clone)]
pub(super) struct Planner {
    pub(super) goal: Goal,
    pub(super) requests: Requests,
    /// The last need that was met, and the space's count of edits then. Until that count goes on,
    /// its caller has not come back for the room.
    pub(super) awaited: Option<(Need, u64)>,
    pub(super) headroom: Headroom,
    pub(super) window: Window,
    pub(super) bubble: Bubble,
    descent: Descent,
    /// `None` until the first slice of a call.
    manner: Option<Manner>,
    /// What the last tick could move whole, and the allocations that needed moves since.
    pub(super) tick_reach: Units,
    allocations: u32,
    /// Why this call is blocked, if it is.
    pub(super) cause: Option<Cause>,
}

impl Planner {
    pub(super) fn new(goal: Goal, headroom: Headroom) -> Self {
        Self {
            goal,
            requests: Requests::new(),
            awaited: None,
            headroom,
            window: Window::new(),
            bubble: Bubble::new(),
            descent: Descent::new(),
            manner: None,
            tick_reach: Units::ZERO,
            allocations: 0,
            cause: None,
        }
    }

    pub(super) fn awaited_need(&self, space: &Space) -> Option<Need> {
        let (need, at) = self.awaited?;
        (at == space.edits()).then_some(need)
    }

    /// Whether a tick would find its goal reached, in a space that can reach up to `end`.
    #[inline]
    pub(super) fn is_content(&self, space: &Space, end: Offset) -> bool {
        self.window.job().is_none()
            && self.requests.is_empty()
            && match self.goal {
                Goal::Headroom => self.headroom.is_ample(space, end),
                Goal::Packed => self.bubble.is_at_rest(space),
            }
    }

    /// `reach` is what the call can move whole.
    pub(super) fn begin(&mut self, space: &mut Space, task: Task, reach: Units) {
        (self.manner, self.cause) = (None, None);
        self.window.begin_call();
        match task {
            Task::Tick | Task::MakeRoom(_) => (self.tick_reach, self.allocations) = (reach, 0),
            Task::Allocate(_) => self.allocations = self.allocations.saturating_add(1),
            Task::Pack => self.bubble.start_over(space),
            Task::Descend(_) => {}
        }
    }

    pub(super) fn plan(&mut self, work: &mut Work<'_>, task: Task) -> Paused<Status> {
        self.cause = None;
        match task {
            Task::Tick => self.tick(work),
            Task::MakeRoom(need) => self.meet(work, need),
            Task::Allocate(need) => self.allocate(work, need),
            Task::Pack => self.pack(work, Aim::Pack),
            Task::Descend(ceiling) => {
                (self.descent).advance(work, &mut self.window, &mut self.bubble, ceiling)
            }
        }
    }

    /// The first cause of a call is the one to name, since requests come first.
    fn blocked(&mut self, cause: Cause) -> Paused<Status> {
        self.cause.get_or_insert(cause);
        Ok(Status::Blocked)
    }

    fn request_under_way(&self) -> Option<Need> {
        let (need, effort) = self.window.job()?;
        (effort == Effort::Everything).then_some(need)
    }

    /// An allocation on a budget may be refused, and must then have undone no earlier work.
    fn allocate(&mut self, work: &mut Work<'_>, need: Need) -> Paused<Status> {
        if !work.meter.can_move() {
            return self.blocked(Cause::NO_BUDGET);
        }
        if self.manner.is_none() {
            self.window.mind_packing_cost(work);
            let is_behind = self.requests.knows(need)
                || self.request_under_way().is_some()
                || !self.requests.is_empty() && work.copier.is_copying();
            self.manner = Some(match is_behind && !work.meter.is_unlimited() {
                true => Manner::Dig,
                false => Manner::Lead,
            });
            if work.meter.is_unlimited() && self.request_under_way() == Some(need) {
                // The ticks chose that job's way for a smaller budget.
                self.window.abandon(work.space);
            }
        }
        if self.manner == Some(Manner::Dig) {
            if self.window.dig(work, need.request(work.space))? {
                return Ok(self.note_met(work, need));
            }
            self.manner = Some(Manner::Help);
        }
        if self.manner == Some(Manner::Help) {
            // With less reach than the ticks, it would take blocks for walls that they can move.
            let ticks_do_better = self.allocations < ALLOCATIONS_BETWEEN_TICKS
                && work.meter.longest_whole_move() < self.tick_reach;
            if ticks_do_better {
                return Ok(Status::InProgress);
            }
            if let Some(earlier) = self.request_under_way().filter(|&other| other != need) {
                return self.meet(work, earlier).map(|_| Status::InProgress);
            }
        }
        self.meet(work, need)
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
            self.cause = None;
        }
    }

    fn serve_in_order(&mut self, work: &mut Work<'_>) -> Paused<Status> {
        let mut for_requests = Status::Done;
        // The request whose window is under way goes first, or two would undo each other's search.
        let first = self.request_under_way();
        let others = self.requests.needs().filter(|&need| Some(need) != first);
        for need in first.into_iter().chain(others) {
            let (cause, moves) = (self.cause, work.space.moves());
            match self.meet(work, need)? {
                // Its caller gets a chance to take the room before the next job may fill it.
                Status::Done => {
                    let is_new = work.space.moves() != moves;
                    if is_new && !self.requests.is_empty() && work.meter.may_wait() {
                        return Ok(Status::InProgress);
                    }
                }
                _ if !self.requests.contains(need) => self.cause = cause,
                Status::Blocked if for_requests == Status::InProgress => {}
                status => for_requests = status,
            }
        }

        let for_goal = match (self.goal, self.awaited_need(work.space)) {
            (Goal::Headroom, None) => match self.keep_headroom(work)? {
                Status::Blocked => self.blocked(self.headroom.cause())?,
                status => status,
            },
            (Goal::Packed, None) => {
                let for_headroom = self.keep_headroom(work)?;
                match self.pack(work, Aim::SpareHeadroom(self.headroom.kept(work.space)))? {
                    Status::Blocked if for_headroom == Status::InProgress => for_headroom,
                    status => status,
                }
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
        Ok(match for_requests {
            Status::Done => for_goal,
            _ if for_goal == Status::InProgress => for_goal,
            status => status,
        })
    }

    /// It is `InProgress` while a failed job waits for its next try.
    fn meet(&mut self, work: &mut Work<'_>, need: Need) -> Paused<Status> {
        let possible = need.is_possible(work.space);
        if possible && !need.is_met(work.space) {
            let request = *self.requests.remember(need);
            if !work.meter.can_move() {
                return self.blocked(Cause::NO_BUDGET);
            }
            let mut retry = None;
            if let Some(failure) = request.failure
                && self.request_under_way() != Some(need)
            {
                if failure.still_holds(work.space, work.meter) {
                    return self.blocked(failure.cause);
                }
                let has_more_reach = failure.impasse.is_within_reach(work.meter);
                if !has_more_reach && !failure.debt.is_paid(work.meter) {
                    return Ok(Status::InProgress);
                }
                if failure.edits == work.space.edits() {
                    // Pins that come and go must not have the same blocks moved each time.
                    let may_move = has_more_reach || request.failures < 2 || !work.meter.may_wait();
                    retry = Some(match may_move {
                        true => Fallback::AllStages,
                        false => Fallback::Fail,
                    });
                }
            }
            let can_await_copy = work.meter.may_wait() || self.manner == Some(Manner::Help);
            if can_await_copy && self.request_under_way() != Some(need) {
                work.copier.give_way(work.space, work.meter);
                work.finish_copy()?;
            }
            if let Some(fallback) = retry {
                self.window.retry(work, need, fallback);
            }
            if !(self.window).advance(work, &mut self.bubble, need, Effort::Everything)? {
                return self.fail(work, need);
            }
        }
        if !possible {
            self.end_work_for(work, need);
            return self.blocked(Cause::Size);
        }
        Ok(self.note_met(work, need))
    }

    fn note_met(&mut self, work: &mut Work<'_>, need: Need) -> Status {
        self.end_work_for(work, need);
        self.awaited = Some((need, work.space.edits()));
        Status::Done
    }

    fn end_work_for(&mut self, work: &mut Work<'_>, need: Need) {
        if self.request_under_way() == Some(need) {
            self.window.abandon_with_copy(work.space, work.copier);
        }
        self.requests.forget(need);
        self.window.slides_for.take_if(|other| *other == need);
    }

    fn fail(&mut self, work: &Work<'_>, need: Need) -> Paused<Status> {
        let verdict = self.window.verdict;
        let failure = Failure {
            impasse: Impasse {
                at: work.space.changes(),
                too_long: self.window.too_long,
            },
            hopeless_at: verdict.hopeless_at,
            cause: verdict.cause,
            edits: work.space.edits(),
            debt: Debt::of(self.window.waste, work.meter),
        };
        self.requests.note_failure(need, failure);
        self.blocked(verdict.cause)
    }

    fn keep_headroom(&mut self, work: &mut Work<'_>) -> Paused<Status> {
        self.headroom.keep(work, &mut self.window, &mut self.bubble)
    }

    fn pack(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<Status> {
        if !work.meter.can_move() {
            return match self.bubble.finds_gap(work)? {
                true => self.blocked(Cause::NO_BUDGET),
                false => Ok(Status::Done),
            };
        }
        if self.window.job().is_some() {
            self.window.abandon_with_copy(work.space, work.copier);
        }
        match self.bubble.advance(work, aim)? {
            Status::Blocked => self.blocked(self.bubble.cause()),
            status => Ok(status),
        }
    }
}

//! The planner for memory in which no block may slide.
//!
//! Every move is a *hop*: to a free range, which the block does not overlap. The range that the
//! block leaves may stay taken for some ticks, as a *ghost*. So this planner chooses one hop at a
//! time, and judges it by the free ranges that there will be once the ghosts are gone.

mod pack;

use super::budget::{Goal, Status};
use super::demand::Demand;
use super::diagnosis::Cause;
use super::gather::{self, Gathering, Heading};
use super::headroom::{nearly_longest_hole, wanted_for};
use super::meter::Paused;
use super::ranges::{Ghosts, Hop};
use super::thrift::QUIET_TICKS;
use super::work::Work;
use crate::space::{BlockId, Extent, Request, Space, Spot, Units};
use pack::Packing;

/// What a call asks of a [`Hopper`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Errand {
    /// The remembered request, then headroom, then the goal.
    Tick,
    MakeRoom(Request),
    Pack,
}

pub(crate) enum Step {
    /// A block has left `len` units at `spot`. The caller may put a ghost there before it goes on.
    Left {
        spot: Spot,
        len: Units,
    },
    End(Status),
}

enum Choice {
    Hop(Hop),
    End(Status),
}

/// A request that was refused or announced, and is not met yet.
#[derive(Clone, Copy)]
struct Awaited {
    request: Request,
    /// Gathering got stuck.
    needs_packing: bool,
}

/// How a job ended, so that it is not done again for nothing.
#[derive(Clone, Copy)]
struct Verdict {
    status: Status,
    revision: u64,
    /// The longest block that its budget moved whole.
    reach: Units,
}

impl Verdict {
    fn new(status: Status, work: &Work<'_>) -> Self {
        Self {
            status,
            revision: work.space.revision(),
            reach: work.meter.longest_whole_move(),
        }
    }

    fn fits_budget(&self, work: &Work<'_>) -> bool {
        self.status == Status::Done || work.meter.longest_whole_move() <= self.reach
    }

    fn still_holds(&self, work: &Work<'_>) -> bool {
        self.fits_budget(work) && self.revision == work.space.revision()
    }
}

pub(crate) struct Hopper {
    goal: Goal,
    demand: Demand,
    awaited: Option<Awaited>,
    /// The ticks since the last allocation, and since the last hop.
    quiet_ticks: u32,
    ticks_since_hop: u32,
    /// How the work for a request ended, if the user has done nothing since.
    answer: Option<Status>,
    /// Why the last job that was blocked could not go on.
    cause: Cause,
    /// The last request that was given up, and why.
    unmet: Option<(Request, Cause)>,
    headroom: Option<Verdict>,
    packed: Option<Verdict>,
    /// The space's revision at the end of the last call.
    revision: u64,
    gathering: Gathering,
    packing: Packing,
}

impl Hopper {
    pub(crate) const fn new(goal: Goal) -> Self {
        Self {
            goal,
            demand: Demand::new(),
            cause: Cause::Size,
            unmet: None,
            awaited: None,
            quiet_ticks: 0,
            ticks_since_hop: u32::MAX,
            answer: None,
            headroom: None,
            packed: None,
            revision: u64::MAX,
            gathering: Gathering::new(),
            packing: Packing::new(),
        }
    }

    #[inline]
    pub(crate) fn note_request(&mut self, request: Request) {
        self.demand.note_request(request.padded_len());
        self.quiet_ticks = 0;
        self.note_change();
    }

    /// The user has freed, resized, pinned or unpinned a block.
    #[inline]
    pub(crate) fn note_change(&mut self) {
        (self.headroom, self.answer) = (None, None);
    }

    /// Counts a tick, and returns whether it has nothing to do, whatever blocks are parked.
    pub(crate) fn begin_tick(&mut self, space: &Space, ghosts: &impl Ghosts) -> bool {
        let has_room = nearly_longest_hole(space) >= self.wanted(space, ghosts);
        if !has_room && self.quiet_ticks == 0 {
            self.demand.count_tick();
        }
        self.quiet_ticks = self.quiet_ticks.saturating_add(1);
        self.ticks_since_hop = self.ticks_since_hop.saturating_add(1);
        has_room
            && self.goal == Goal::Headroom
            && self.awaited.is_none()
            && space.reservation().is_none()
    }

    /// Why the last call was blocked.
    pub(super) fn cause(&self) -> Cause {
        self.cause
    }

    /// What kept `request` from being met when that was last tried, unless it is known to be gone.
    pub(crate) fn explain(&self, space: &Space, request: Request) -> Option<Cause> {
        let (_, cause) = self.unmet.filter(|&(unmet, _)| unmet == request)?;
        match cause {
            Cause::Pin(id) => (space.is_placed(id) && space[id].pins > 0).then_some(cause),
            _ => Some(cause),
        }
    }

    /// Makes the next calls work towards `request`. A range for the longest serves the others too.
    pub(crate) fn remember(&mut self, request: Request) {
        self.note_request(request);
        let is_longer = |other: &mut Awaited| request.padded_len() > other.request.padded_len();
        self.awaited.take_if(is_longer);
        let needs_packing = false;
        self.awaited.get_or_insert(Awaited {
            request,
            needs_packing,
        });
    }

    /// Begins a call, or goes on after blocks that were parked have been released.
    pub(crate) fn look_again(&mut self, space: &mut Space) {
        if self.revision != space.revision() {
            self.gathering.restart();
            self.packing.resume(space);
        }
    }

    /// Ends a call, or a slice of one.
    pub(crate) fn look_away(&mut self, space: &Space) {
        self.revision = space.revision();
    }

    /// Drops the work that is under way, since the blocks were laid out anew.
    pub(crate) fn start_afresh(&mut self, space: &mut Space) {
        self.packing.stop(space);
        self.gathering.restart();
        (self.headroom, self.packed, self.unmet) = (None, None, None);
        space.set_fence(Extent::EMPTY);
    }

    /// Half again the largest request, or up to three times it where free units are plenty.
    fn wanted(&self, space: &Space, ghosts: &impl Ghosts) -> Units {
        wanted_for(self.demand.largest(), space.free() + ghosts.units())
    }

    /// The hole that gathering leaves alone, since the next request may need it.
    fn spared(&self, space: &Space) -> Units {
        self.demand.largest().min(nearly_longest_hole(space))
    }

    fn choose(
        &mut self,
        work: &mut Work<'_>,
        ghosts: &impl Ghosts,
        errand: Errand,
    ) -> Paused<Choice> {
        if errand == Errand::Pack {
            return self.pack(work, ghosts, Units::ZERO);
        }
        while let Errand::MakeRoom(request) = errand {
            if work.space.find_anywhere(request).is_some() {
                self.awaited.take_if(|awaited| awaited.request == request);
                self.hold_room(work.space);
                return Ok(Choice::End(Status::Done));
            }
            self.remember(request);
            let is_own = self.awaited.is_some_and(|it| it.request == request);
            match self.serve_request(work, ghosts)? {
                Choice::End(Status::Done) => {}
                // It was a longer request that could not be met.
                Choice::End(Status::Blocked) if !is_own && self.awaited.is_none() => {}
                choice => return Ok(choice),
            }
        }
        let choice = self.serve_request(work, ghosts)?;
        if self.awaited.is_some() {
            return Ok(choice);
        }
        Ok(match self.serve_goal(work, ghosts)? {
            Choice::End(Status::Done) => Choice::End(self.answer.unwrap_or(Status::Done)),
            choice => choice,
        })
    }

    fn serve_goal(&mut self, work: &mut Work<'_>, ghosts: &impl Ghosts) -> Paused<Choice> {
        let holds_room = self.answer == Some(Status::Done);
        let choice = match holds_room {
            true => Choice::End(Status::Done),
            false => self.keep_headroom(work, ghosts)?,
        };
        // Around pins, packing may end with a shorter range than it found.
        let may_pack = !holds_room || work.space.pinned_blocks() == 0;
        match (choice, self.goal) {
            (Choice::End(Status::Done | Status::Blocked), Goal::Packed) if may_pack => {
                let spared = match self.quiet_ticks < QUIET_TICKS {
                    true => (self.wanted(work.space, ghosts)).min(nearly_longest_hole(work.space)),
                    false => Units::ZERO,
                };
                self.pack(work, ghosts, spared)
            }
            (choice, _) => Ok(choice),
        }
    }

    fn hold_room(&mut self, space: &mut Space) {
        (self.answer, self.quiet_ticks) = (Some(Status::Done), 0);
        self.unmet = None;
        space.set_fence(Extent::EMPTY);
    }

    fn serve_request(&mut self, work: &mut Work<'_>, ghosts: &impl Ghosts) -> Paused<Choice> {
        let Some(awaited) = self.awaited else {
            return Ok(Choice::End(Status::Done));
        };
        let choice = self.meet(work, ghosts, awaited)?;
        match choice {
            Choice::End(Status::Done) => {
                self.awaited = None;
                self.hold_room(work.space);
            }
            Choice::End(Status::Blocked) if work.meter.can_move() && !work.awaits_restless() => {
                (self.awaited, self.answer) = (None, Some(Status::Blocked));
                self.unmet = Some((awaited.request, self.cause));
            }
            _ => {}
        }
        Ok(choice)
    }

    fn meet(
        &mut self,
        work: &mut Work<'_>,
        ghosts: &impl Ghosts,
        mut awaited: Awaited,
    ) -> Paused<Choice> {
        let request = awaited.request;
        if work.space.find_anywhere(request).is_some() {
            return Ok(Choice::End(Status::Done));
        } else if request.len > work.space.free() + ghosts.units() {
            self.cause = Cause::Size;
            return Ok(Choice::End(Status::Blocked));
        }
        if !awaited.needs_packing {
            let choice = self.gather(work, ghosts, request, Units::ZERO)?;
            if !matches!(choice, Choice::End(Status::Blocked)) || !work.meter.can_move() {
                return Ok(choice);
            }
            awaited.needs_packing = true;
            self.awaited = Some(awaited);
        }
        Ok(match self.pack(work, ghosts, Units::ZERO)? {
            Choice::End(Status::Done) => {
                self.cause = Cause::Alignment;
                Choice::End(Status::Blocked)
            }
            choice => choice,
        })
    }

    fn keep_headroom(&mut self, work: &mut Work<'_>, ghosts: &impl Ghosts) -> Paused<Choice> {
        // Gathering would undo packing, so then only the user wakes it.
        let holds = |verdict: &Verdict| match self.goal {
            Goal::Packed => verdict.fits_budget(work),
            Goal::Headroom => verdict.still_holds(work),
        };
        if let Some(verdict) = self.headroom.filter(holds) {
            return Ok(Choice::End(verdict.status));
        }
        let wanted = Request::unaligned(self.wanted(work.space, ghosts));
        let has_ghosts = ghosts.units() > Units::ZERO;
        let is_kept = wanted.len == Units::ZERO
            || work.space.find_anywhere(wanted).is_some()
            || !has_ghosts && !self.packing.finds_gap(work)?;
        let choice = match is_kept {
            true => Choice::End(Status::Done),
            false => self.gather(work, ghosts, wanted, self.spared(work.space))?,
        };
        match choice {
            Choice::End(Status::Blocked) if has_ghosts => {
                return Ok(Choice::End(Status::InProgress));
            }
            Choice::End(Status::InProgress) | Choice::Hop(_) => {}
            Choice::End(status) => self.headroom = Some(Verdict::new(status, work)),
        }
        Ok(choice)
    }

    fn gather(
        &mut self,
        work: &mut Work<'_>,
        ghosts: &impl Ghosts,
        wanted: Request,
        spared: Units,
    ) -> Paused<Choice> {
        let outcome = (self.gathering).next(work, ghosts, wanted, spared, Heading::Anywhere)?;
        Ok(match outcome {
            gather::Outcome::Hop(_) if !work.meter.can_move() => Choice::End(Status::Blocked),
            gather::Outcome::Hop(hop) => {
                self.packing.resume(work.space);
                Choice::Hop(hop)
            }
            gather::Outcome::Reached => Choice::End(Status::InProgress),
            gather::Outcome::Stuck(_) if self.ticks_since_hop < ghosts.lifetime() => {
                Choice::End(Status::InProgress)
            }
            gather::Outcome::Stuck(cause) => {
                self.cause = cause;
                Choice::End(Status::Blocked)
            }
        })
    }

    fn pack(&mut self, work: &mut Work<'_>, ghosts: &impl Ghosts, spared: Units) -> Paused<Choice> {
        let status = match self.packed.filter(|verdict| verdict.still_holds(work)) {
            Some(verdict) => verdict.status,
            None => match self.packing.next(work, ghosts, spared)? {
                pack::Outcome::Hop(_) if !work.meter.can_move() => Status::Blocked,
                pack::Outcome::Hop(hop) => {
                    self.gathering.restart();
                    return Ok(Choice::Hop(hop));
                }
                pack::Outcome::Waiting => Status::InProgress,
                pack::Outcome::Packed => Status::Done,
                pack::Outcome::Stuck(cause) => {
                    self.cause = cause;
                    self.packed = Some(Verdict::new(Status::Blocked, work));
                    Status::Blocked
                }
            },
        };
        Ok(Choice::End(match ghosts.units() {
            Units::ZERO => status,
            _ => Status::InProgress,
        }))
    }

    /// Plans until a block has hopped.
    pub(super) fn step(
        &mut self,
        work: &mut Work<'_>,
        ghosts: &impl Ghosts,
        errand: Errand,
    ) -> Paused<Step> {
        loop {
            let (block, spot) = match work.copier.copying() {
                Some(block) => (block, None),
                None => match self.choose(work, ghosts, errand)? {
                    Choice::Hop(Hop { block, spot }) => (block, Some(spot)),
                    Choice::End(Status::Blocked) if work.awaits_restless() => {
                        return Ok(Step::End(Status::InProgress));
                    }
                    Choice::End(status) => return Ok(Step::End(status)),
                },
            };
            let (old, below) = (work.space[block].extent(), work.space[block].prev);
            match spot {
                Some(spot) => work.relocate(block, spot)?,
                None => work.finish_copy()?,
            }
            if work.space[block].start != old.start {
                return Ok(self.note_hop(work.space, block, old, below));
            }
        }
    }

    /// `below` came before the block when that lay at `old`.
    fn note_hop(&mut self, space: &mut Space, block: BlockId, old: Extent, below: BlockId) -> Step {
        let owner = match space.hole_after(block).overlaps(old) {
            true => block,
            false => below,
        };
        self.ticks_since_hop = 0;
        self.gathering.note_hop(space, block, owner);
        let start = old.start;
        let (spot, len) = (Spot { owner, start }, old.len());
        Step::Left { spot, len }
    }
}

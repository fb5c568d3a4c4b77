//! The mover that gets one free range cheaply: search for a window, clear it, and try again if
//! that fell short.

use super::bubble::{Aim, Bubble};
use super::clearing::Clearing;
use super::copier::Copier;
use super::meter::Paused;
use super::need::Need;
use super::search::Search;
use super::work::Work;
use crate::space::{Extent, Mark, Space, Units};

/// Each stage clears at most this many windows, so a job always ends.
const ATTEMPTS: u32 = 12;

/// The ways to meet a need, cheapest first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    AroundGrowingBlock,
    Anywhere,
    /// Pins or padding defeated the estimates. Packing gathers the holes between each two walls.
    Pack,
    AnywhereAfterPacking,
    /// The other stages may have moved the block, or its neighbours, across a pin.
    AroundGrowingBlockAgain,
    Failed,
}

#[derive(Clone, Copy)]
enum Phase {
    Begin,
    Search,
    Clear,
}

/// Whether a job may pack the whole space when no window serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    WindowsOnly,
    Everything,
}

pub(super) struct Window {
    job: Option<(Need, Effort)>,
    stage: Stage,
    phase: Phase,
    attempts: u32,
    /// Asked for on top of the need, after a window gained less than it promised.
    margin: Units,
    revision_before_clearing: u64,
    /// The least that a call of this job could move whole.
    shortest_reach: Units,
    pub(super) too_long: Units,
    search: Search,
    clearing: Clearing,
}

impl Window {
    pub(super) const fn new() -> Self {
        Self {
            job: None,
            stage: Stage::Failed,
            phase: Phase::Begin,
            attempts: 0,
            margin: Units::ZERO,
            revision_before_clearing: 0,
            shortest_reach: Units::MAX,
            too_long: Units::MAX,
            search: Search::new(),
            clearing: Clearing::new(),
        }
    }

    pub(super) fn job(&self) -> Option<(Need, Effort)> {
        self.job
    }

    pub(super) fn abandon(&mut self, space: &mut Space) {
        self.job = None;
        space.set_fence(Extent::EMPTY);
    }

    /// Also ends the copy in pieces, whose destination was chosen for another job.
    pub(super) fn abandon_with_copy(&mut self, space: &mut Space, copier: &mut Copier) {
        copier.cancel(space);
        self.abandon(space);
    }

    /// Works towards a need that is possible, and returns whether it is met.
    pub(super) fn advance(
        &mut self,
        work: &mut Work<'_>,
        bubble: &mut Bubble,
        need: Need,
        effort: Effort,
    ) -> Paused<bool> {
        let reach = work.meter.longest_whole_move();
        let mut met = self.finish_job(work, bubble, need, effort)?;
        if !met && self.shortest_reach < reach && self.too_long <= reach {
            // Under a smaller budget, the job took blocks for walls that now can move.
            met = self.finish_job(work, bubble, need, effort)?;
        }
        self.too_long = self.too_long.max(Units(reach.0.saturating_add(1)));
        Ok(met)
    }

    fn finish_job(
        &mut self,
        work: &mut Work<'_>,
        bubble: &mut Bubble,
        need: Need,
        effort: Effort,
    ) -> Paused<bool> {
        if self.job != Some((need, effort)) {
            self.abandon_with_copy(work.space, work.copier);
            self.job = Some((need, effort));
            (self.too_long, self.shortest_reach) = (Units::MAX, Units::MAX);
            self.enter(if need.growing().is_some() {
                Stage::AroundGrowingBlock
            } else {
                Stage::Anywhere
            });
        }
        self.shortest_reach = self.shortest_reach.min(work.meter.longest_whole_move());
        work.too_long = self.too_long;
        let outcome = self.run_stages(work, bubble, need, effort);
        self.too_long = work.too_long;
        let met = outcome?;
        self.abandon(work.space);
        Ok(met)
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.phase, self.attempts, self.margin) =
            (stage, Phase::Begin, 0, Units::ZERO);
    }

    fn run_stages(
        &mut self,
        work: &mut Work<'_>,
        bubble: &mut Bubble,
        need: Need,
        effort: Effort,
    ) -> Paused<bool> {
        work.finish_copy()?;
        let request = need.request(work.space);
        while !need.is_met(work.space) {
            let (stage_goes_on, next_stage) = match self.stage {
                Stage::AroundGrowingBlock => {
                    let fits_twice = request.len <= work.space.free();
                    (
                        self.attempt(work, need)?,
                        if fits_twice {
                            Stage::Anywhere
                        } else {
                            Stage::Failed
                        },
                    )
                }
                Stage::Anywhere => {
                    let may_pack = effort == Effort::Everything;
                    (
                        self.attempt(work, Need::Range(request))?,
                        if may_pack { Stage::Pack } else { Stage::Failed },
                    )
                }
                Stage::Pack => {
                    bubble.advance(work, Aim::Fit(request))?;
                    (false, Stage::AnywhereAfterPacking)
                }
                Stage::AnywhereAfterPacking => (
                    self.attempt(work, Need::Range(request))?,
                    need.growing()
                        .map_or(Stage::Failed, |_| Stage::AroundGrowingBlockAgain),
                ),
                Stage::AroundGrowingBlockAgain => (self.attempt(work, need)?, Stage::Failed),
                Stage::Failed => {
                    return Ok(
                        effort == Effort::Everything && work.space.find_anywhere(request).is_some()
                    );
                }
            };
            if !stage_goes_on {
                self.enter(next_stage);
            }
        }
        Ok(true)
    }

    /// Finds and clears one window. Returns whether another is worth a try.
    fn attempt(&mut self, work: &mut Work<'_>, need: Need) -> Paused<bool> {
        let padded = Units(
            need.request(work.space)
                .padded_len()
                .0
                .saturating_add(self.margin.0),
        );
        loop {
            match (self.phase, need.growing()) {
                (Phase::Begin, growing) => {
                    work.meter.step()?;
                    self.search = match growing {
                        Some(id) => {
                            Search::for_growth(work.space, id, padded - work.space[id].len())
                        }
                        None => Search::for_range(work.space, padded),
                    };
                    self.phase = Phase::Search;
                }
                (Phase::Search, growing) => {
                    // The widest window around a growing block may serve even if it falls short,
                    // since it was asked for the worst padding and a margin.
                    let found = match growing {
                        Some(_) => self.search.find_growth(work).map(|_| true)?,
                        None => self.search.find_range(work)?,
                    };
                    if !found {
                        return Ok(false);
                    }
                    self.clearing = Clearing::begin(work.space);
                    self.revision_before_clearing = work.space.revision();
                    self.phase = Phase::Clear;
                }
                (Phase::Clear, _) => {
                    self.clearing.advance(work, need)?;
                    work.space.set_fence(Extent::EMPTY);
                    work.space.refile(work.space.mark(Mark::WindowLow));
                    self.phase = Phase::Begin;
                    self.attempts += 1;
                    self.widen_margin(work.space, padded);
                    return Ok(self.attempts < ATTEMPTS);
                }
            }
        }
    }

    fn widen_margin(&mut self, space: &Space, padded: Units) {
        let is_growing = matches!(
            self.stage,
            Stage::AroundGrowingBlock | Stage::AroundGrowingBlockAgain
        );
        if self.attempts == ATTEMPTS - 1 && is_growing {
            // The last try takes everything between the walls.
            self.margin = Units::MAX;
        } else if space.revision() == self.revision_before_clearing || self.attempts >= ATTEMPTS / 2
        {
            self.margin = Units(self.margin.0.saturating_mul(2)).max(Units(padded.0 / 16 + 1));
        }
    }
}

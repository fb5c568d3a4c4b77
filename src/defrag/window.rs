//! The mover that gets one free range cheaply: search for a window, clear it, and try again if
//! that fell short.

use super::bubble::{Aim, Bubble};
use super::clearing::Clearing;
use super::copier::Copier;
use super::diagnosis::{Cause, Diagnosis, Verdict};
use super::digging::Digging;
use super::meter::Paused;
use super::need::Need;
use super::reserve;
use super::search::Search;
use super::work::Work;
use crate::space::{BlockId, Extent, Mark, Request, Space, Units};

/// Each stage clears at most this many windows, so a job always ends.
const ATTEMPTS: u32 = 12;

/// The ways to meet a need, cheapest first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Only for the need of [`Window::slides_for`]. No block passes another.
    SlideInOrder,
    AroundGrowingBlock,
    /// A window of holes alone, where the [reserve] cannot pay for one that may fall short.
    SlideAroundGrowingBlock,
    Anywhere,
    /// For an allocation that those windows did not serve.
    Dig,
    Slide,
    /// Pins or padding defeated the estimates. Packing gathers the holes between each two walls.
    Pack,
    AnywhereAfterPacking,
    /// The other stages may have moved the block, or its neighbours, across a pin.
    AroundGrowingBlockAgain,
    Diagnose,
    /// The diagnosis saw nothing in the way.
    SlideAfterAll,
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

/// What a job does if it begins with a diagnosis, and sliding is not enough.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fallback {
    Fail,
    AllStages,
}

#[derive(Clone)]
pub(super) struct Window {
    job: Option<(Need, Effort)>,
    /// A need that sliding is known to meet, and that a hop into its stretch could spoil.
    pub(super) slides_for: Option<Need>,
    stage: Stage,
    phase: Phase,
    fallback: Fallback,
    attempts: u32,
    /// Asked for on top of the need, after a window gained less than it promised.
    margin: Units,
    moves_before_clearing: u64,
    /// The lengths of the windows that the job has cleared.
    cleared: Units,
    /// The least that a call of this job could move whole.
    shortest_reach: Units,
    pub(super) too_long: Units,
    /// Why the last job failed, and the [waste](super::meter::Meter::waste) of it.
    pub(super) verdict: Verdict,
    pub(super) waste: i64,
    /// What packing would move at the least, during an allocation whose budget is more than that.
    packing_cost: Option<Units>,
    search: Search,
    clearing: Clearing,
    digging: Option<Digging>,
    diagnosis: Diagnosis,
}

impl Window {
    pub(super) const fn new() -> Self {
        Self {
            job: None,
            slides_for: None,
            stage: Stage::Failed,
            phase: Phase::Begin,
            fallback: Fallback::Fail,
            attempts: 0,
            margin: Units::ZERO,
            moves_before_clearing: 0,
            cleared: Units::ZERO,
            shortest_reach: Units::MAX,
            too_long: Units::MAX,
            verdict: Verdict::of(Cause::Size),
            waste: 0,
            packing_cost: None,
            search: Search::new(),
            clearing: Clearing::new(),
            digging: None,
            diagnosis: Diagnosis::new(),
        }
    }

    #[inline]
    pub(super) fn job(&self) -> Option<(Need, Effort)> {
        self.job
    }

    fn is_for_headroom(&self) -> bool {
        matches!(self.job, Some((_, Effort::WindowsOnly)))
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

    /// Drops what holds for one call only.
    pub(super) fn begin_call(&mut self) {
        (self.digging, self.packing_cost) = (None, None);
    }

    /// Keeps this call from moving more than packing would.
    pub(super) fn mind_packing_cost(&mut self, work: &Work<'_>) {
        let cost = reserve::least_packing_cost(work.space);
        self.packing_cost = (work.meter.copy_left() > cost).then_some(cost);
    }

    /// Makes room at once, or else moves nothing. It leaves the job under way as it is.
    pub(super) fn dig(&mut self, work: &mut Work<'_>, request: Request) -> Paused<bool> {
        let digging = self.digging.get_or_insert_with(|| {
            let cost = self.packing_cost.unwrap_or(Units::MAX);
            let limit = cost.saturating_sub(work.meter.moved());
            Digging::begin(work.space, limit.min(work.meter.copy_left()))
        });
        let fits = digging.advance(work, request)?;
        self.digging = None;
        Ok(fits)
    }

    /// Begins another job for a need that has failed, with a look at whether sliding now serves.
    pub(super) fn retry(&mut self, work: &mut Work<'_>, need: Need, fallback: Fallback) {
        self.begin_job(work, need, Effort::Everything);
        self.fallback = fallback;
        self.enter(Stage::Diagnose);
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

    fn begin_job(&mut self, work: &mut Work<'_>, need: Need, effort: Effort) {
        self.abandon(work.space);
        (self.job, self.fallback) = (Some((need, effort)), Fallback::Fail);
        (self.too_long, self.shortest_reach) = (Units::MAX, Units::MAX);
        (self.verdict, self.waste) = (Verdict::of(Cause::Size), 0);
        self.cleared = Units::ZERO;
        self.enter(match self.slides_for == Some(need) {
            true => Stage::SlideInOrder,
            false => first_stage(need),
        });
    }

    fn finish_job(
        &mut self,
        work: &mut Work<'_>,
        bubble: &mut Bubble,
        need: Need,
        effort: Effort,
    ) -> Paused<bool> {
        if self.job != Some((need, effort)) {
            work.copier.cancel(work.space);
            self.begin_job(work, need, effort);
        }
        self.shortest_reach = self.shortest_reach.min(work.meter.longest_whole_move());
        work.too_long = self.too_long;
        let waste = work.meter.waste();
        let outcome = self.run_stages(work, bubble, need, effort);
        self.too_long = work.too_long;
        self.waste += work.meter.waste() - waste;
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
            let stage_goes_on = match self.stage {
                Stage::SlideInOrder => self.slide_in_order(work, need).map(|()| false)?,
                Stage::AroundGrowingBlock
                | Stage::SlideAroundGrowingBlock
                | Stage::AroundGrowingBlockAgain => self.attempt(work, need)?,
                Stage::Anywhere
                | Stage::Slide
                | Stage::AnywhereAfterPacking
                | Stage::SlideAfterAll => self.attempt(work, Need::Range(request))?,
                Stage::Dig if self.packing_cost.is_none() => false,
                Stage::Dig => self.dig(work, request).map(|_| false)?,
                Stage::Pack => {
                    if let Phase::Begin = core::mem::replace(&mut self.phase, Phase::Clear) {
                        bubble.start_over(work.space);
                    }
                    bubble.advance(work, Aim::Fit(request)).map(|_| false)?
                }
                Stage::Diagnose => self.diagnose(work, need).map(|()| false)?,
                Stage::Failed => return Ok(false),
            };
            if !stage_goes_on {
                // The quick searches may overlook a hole that only just fits.
                if effort == Effort::Everything && work.space.find_anywhere(request).is_some() {
                    break;
                }
                let next = self.next_stage(work.space, need, effort);
                self.enter(next);
            }
        }
        Ok(true)
    }

    fn next_stage(&mut self, space: &Space, need: Need, effort: Effort) -> Stage {
        let is_guarded = self.packing_cost.is_some();
        let fits_twice = need.request(space).len <= space.free();
        match self.stage {
            Stage::SlideInOrder => first_stage(need),
            Stage::AroundGrowingBlock if self.attempts < ATTEMPTS => Stage::SlideAroundGrowingBlock,
            Stage::AroundGrowingBlock | Stage::SlideAroundGrowingBlock => match fits_twice {
                true => Stage::Anywhere,
                false => Stage::Diagnose,
            },
            Stage::Anywhere if effort == Effort::WindowsOnly => Stage::Failed,
            Stage::Anywhere if is_guarded => Stage::Dig,
            Stage::Dig => Stage::Slide,
            Stage::Anywhere | Stage::Slide => Stage::Pack,
            Stage::Pack => Stage::AnywhereAfterPacking,
            Stage::AnywhereAfterPacking if need.growing().is_some() => {
                Stage::AroundGrowingBlockAgain
            }
            Stage::AnywhereAfterPacking | Stage::AroundGrowingBlockAgain => Stage::Diagnose,
            Stage::Diagnose if self.verdict.is_open && need.growing().is_none() => {
                Stage::SlideAfterAll
            }
            Stage::Diagnose | Stage::SlideAfterAll | Stage::Failed => {
                match core::mem::replace(&mut self.fallback, Fallback::Fail) {
                    Fallback::AllStages if self.verdict.hopeless_at.is_none() => first_stage(need),
                    _ => Stage::Failed,
                }
            }
        }
    }

    /// Clears a window of the whole space, which no block can leave.
    fn slide_in_order(&mut self, work: &mut Work<'_>, need: Need) -> Paused<()> {
        if let Phase::Begin = core::mem::replace(&mut self.phase, Phase::Clear) {
            work.space.set_mark(Mark::WindowLow, BlockId::EDGE);
            work.space.set_mark(Mark::WindowHigh, work.space.last());
            self.clearing = Clearing::begin(work.space);
        }
        self.clearing.advance(work, need)?;
        work.space.set_fence(Extent::EMPTY);
        Ok(())
    }

    fn diagnose(&mut self, work: &mut Work<'_>, need: Need) -> Paused<()> {
        if let Phase::Begin = core::mem::replace(&mut self.phase, Phase::Search) {
            self.diagnosis = Diagnosis::begin(work.space);
        }
        self.verdict = self.diagnosis.advance(work, need)?;
        if self.verdict.is_open && need.growing().is_some() && self.cleared == Units::ZERO {
            // A growth has no stage that only slides, and this job has tried no other yet.
            self.fallback = Fallback::AllStages;
        }
        Ok(())
    }

    /// Finds and clears one window. Returns whether another is worth a try.
    fn attempt(&mut self, work: &mut Work<'_>, need: Need) -> Paused<bool> {
        let padded = (need.request(work.space).padded_len()).saturating_add(self.margin);
        let had = (need.growing()).map_or(Units::ZERO, |id| work.space[id].len());
        loop {
            match (self.phase, need.growing()) {
                (Phase::Begin, growing) => {
                    work.meter.step()?;
                    let search = match growing {
                        Some(id) => Search::for_growth(work.space, id, padded - had),
                        None if work.meter.may_wait() && self.is_for_headroom() => {
                            Search::for_range(work.space, padded).in_brief()
                        }
                        None => Search::for_range(work.space, padded),
                    };
                    self.search = match self.stage {
                        Stage::SlideAroundGrowingBlock | Stage::Slide | Stage::SlideAfterAll => {
                            search.by_sliding()
                        }
                        Stage::AnywhereAfterPacking => search.in_the_last_resort(),
                        _ => search,
                    };
                    self.phase = Phase::Search;
                }
                (Phase::Search, growing) => {
                    // The widest window around a growing block may serve even if it falls short,
                    // since it was asked for the worst padding and a margin.
                    let found = match growing {
                        Some(id) => self.search.find_growth(work, id).map(|_| true)?,
                        None => self.search.find_range(work)?,
                    };
                    if self.stage == Stage::Anywhere {
                        self.verdict.cause = self.verdict.cause.or(self.search.wall);
                    }
                    if !found || !self.can_risk_window(work, padded - had, growing) {
                        return Ok(false);
                    }
                    self.clearing = Clearing::begin(work.space);
                    self.cleared = self.cleared.saturating_add(work.space.fence().len());
                    self.moves_before_clearing = work.space.moves();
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

    /// Whether the job can afford that the window between the marks gains less than `wanted`.
    fn can_risk_window(
        &self,
        work: &mut Work<'_>,
        wanted: Units,
        growing: Option<BlockId>,
    ) -> bool {
        let space = &mut *work.space;
        let is_hopeful = matches!(self.stage, Stage::AroundGrowingBlock | Stage::Anywhere);
        if is_hopeful && self.packing_cost.is_some() {
            return reserve::covers_window(space, wanted, work.meter.moved(), growing);
        }
        // Windows that keep falling short must not move the same blocks again and again.
        match self.stage {
            Stage::AroundGrowingBlock | Stage::Anywhere | Stage::AnywhereAfterPacking => {
                self.cleared <= space.used()
            }
            _ => true,
        }
    }

    fn widen_margin(&mut self, space: &Space, padded: Units) {
        let is_growing = matches!(
            self.stage,
            Stage::AroundGrowingBlock
                | Stage::SlideAroundGrowingBlock
                | Stage::AroundGrowingBlockAgain
        );
        if self.attempts == ATTEMPTS - 1 && is_growing {
            // The last try takes everything between the walls.
            self.margin = Units::MAX;
        } else if space.moves() == self.moves_before_clearing || self.attempts >= ATTEMPTS / 2 {
            self.margin = Units(self.margin.0.saturating_mul(2)).max(Units(padded.0 / 16 + 1));
        }
    }
}

fn first_stage(need: Need) -> Stage {
    match need {
        Need::Range(_) => Stage::Anywhere,
        Need::Growth { .. } => Stage::AroundGrowingBlock,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::budget::Budget;
    use crate::defrag::rig::{Rig, growth, range, units};
    use crate::space::picture::block;

    fn meets(rig: &mut Rig, bubble: &mut Bubble, need: Need, effort: Effort) -> bool {
        let mut window = Window::new();
        rig.finish(|work| window.advance(work, bubble, need, effort))
    }

    #[test]
    fn space_is_packed_when_no_window_serves_but_not_for_headroom() {
        let (rig, bubble) = (&mut Rig::new("_1 2 _1 1! _1 2 _1"), &mut Bubble::new());
        assert!(!meets(rig, bubble, range("4"), Effort::WindowsOnly));
        assert_eq!(rig.moves, []);
        assert!(meets(rig, bubble, range("4"), Effort::Everything));
        assert_eq!(rig.space.picture(), "2 2 1! _4");
    }

    #[test]
    fn longest_hole_is_filled_if_pins_keep_it_too_short() {
        let (rig, bubble) = (&mut Rig::new("5 8! _10 6 5! _12"), &mut Bubble::new());
        assert!(meets(rig, bubble, range("13"), Effort::Everything));
        assert_eq!(rig.space.picture(), "5 8! _16 5! 6 _6");
    }

    #[test]
    fn need_that_is_to_be_met_by_sliding_leaves_the_blocks_in_their_order() {
        let mut rig = Rig::new("_3 1 1! _2 3 _1 1 _2 2");
        let (mut window, bubble) = (Window::new(), &mut Bubble::new());
        window.slides_for = Some(range("5"));
        assert!(rig.finish(|work| window.advance(work, bubble, range("5"), Effort::Everything)));
        assert_eq!(rig.space.picture(), "1 _3 1! 3 1 _5 2");
    }

    #[test]
    fn block_that_a_pin_hems_in_gets_room_to_grow_elsewhere() {
        let (rig, bubble) = (&mut Rig::new("3 1! _2 3 _3"), &mut Bubble::new());
        assert!(meets(rig, bubble, growth(block(0), 4), Effort::Everything));
        assert_eq!(rig.space.picture(), "3 1! 3 _5");
    }

    #[test]
    fn request_does_not_fail_for_a_hole_that_the_quick_searches_overlook() {
        let rig = &mut Rig::new(&["_65 1! ", &"_64 1! ".repeat(60)].concat());
        let bubble = &mut Bubble::new();
        rig.finish(|work| bubble.advance(work, Aim::Pack));
        assert!(meets(rig, bubble, range("65"), Effort::Everything));
    }

    #[test]
    fn job_that_a_small_budget_misled_starts_again_under_a_larger_one() {
        let mut rig = Rig::new(&["_2 10 _2 1! _1 ", &"3 ".repeat(1500)].concat());
        let (mut window, mut bubble) = (Window::new(), Bubble::new());
        let outcomes = [units(4), Budget::UNLIMITED].map(|budget| {
            rig.call(budget, |work| {
                window.advance(work, &mut bubble, range("4"), Effort::WindowsOnly)
            })
        });
        assert_eq!(outcomes, [None, Some(true)]);
    }

    #[test]
    fn new_job_gives_up_the_copy_of_the_last() {
        let mut rig = Rig::new("_4 4");
        rig.start_copy(block(0));
        assert!(meets(
            &mut rig,
            &mut Bubble::new(),
            range("4"),
            Effort::Everything
        ));
        assert_eq!((rig.space.reservation(), rig.moves.len()), (None, 0));
    }

    #[test]
    fn margin_grows_after_a_fruitless_or_late_attempt_and_a_last_growth_takes_all() {
        let space = Space::drawn("1");
        let widened = |stage, attempts, has_moved: bool, margin| {
            let mut window = Window {
                stage,
                attempts,
                margin: Units(margin),
                moves_before_clearing: space.moves() + u64::from(has_moved),
                ..Window::new()
            };
            window.widen_margin(&space, Units(160));
            window.margin.0
        };
        assert_eq!(widened(Stage::Anywhere, 1, false, 0), 11);
        assert_eq!(widened(Stage::Anywhere, 2, false, 11), 22);
        assert_eq!(widened(Stage::Anywhere, 5, true, 0), 0);
        assert_eq!(widened(Stage::Anywhere, 6, true, 0), 11);
        assert_eq!(widened(Stage::Anywhere, 11, true, 0), 11);
        assert_eq!(widened(Stage::AroundGrowingBlock, 10, true, 0), 11);
        assert_eq!(widened(Stage::AroundGrowingBlock, 11, true, 0), u32::MAX);
    }
}

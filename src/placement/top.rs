//! Decides where the space ends.
//!
//! A fixed space ends at its limit. An *elastic* one ends at a *soft top*, a little above what its
//! blocks need. Allocations raise that at once. Ticks lower it only when the memory has not been
//! needed for a while, so that a load which swings takes no page faults.
//!
//! Moves are paced, like the work of an incremental collector. Each unit that is allocated earns the
//! *credit* to move one. Without credit the top rises further before allocations move anything, so short
//! blocks, whose moves are dear, cost a little memory and not much time.

use crate::space::{Extent, Flags, Node, Offset, Request, Space, Trimmed, UNIT, Units};

/// The least slack of an elastic space.
const LEAST_SLACK: Units = Units((256 << 10) / UNIT as u32);
/// Without credit, the top rises to this slack.
const UNPAID_SLACK: Slack = Slack { per_mille: 100 };
/// Credit is saved up to this share of the used units.
const CREDIT_SHARE: i64 = 4;
/// Memory counts as needed if it was in this many ticks, or in the same number before them.
const PERIOD_TICKS: u32 = 32;
/// Memory beyond the slack is left alone up to this share of the needed memory,
const HYSTERESIS_SHARE: u32 = 32;
/// or up to this much if that is more.
const LEAST_HYSTERESIS: Units = Units((1 << 20) / UNIT as u32);
/// Below a block that cannot come down, allocations spread into the room that no top keeps from
/// them. Only packing undoes that, so this share of the needed memory is left alone too.
const DRIFT_SHARE: u32 = 8;
/// A shrink that fell short is tried again after this many ticks, if that may gain something.
const RETRY_TICKS: u32 = 128;

/// The free room that an elastic space keeps, as a share of its used units.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slack {
    per_mille: u32,
}

impl Slack {
    /// With the records of blocks of 16 KiB or more, the memory stays within 2% of the blocks.
    pub(crate) const DEFAULT: Self = Self { per_mille: 15 };

    pub(crate) fn percent(percent: u32) -> Self {
        Self {
            per_mille: percent.saturating_mul(10),
        }
    }

    fn room_for(self, used: Units) -> Units {
        let share = u64::from(used.0) * u64::from(self.per_mille) / 1000;
        let share = u32::try_from(share).map_or(Units::MAX, Units);
        used.saturating_add(share.max(LEAST_SLACK))
    }
}

/// What a tick is to do about the memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ShrinkOutlook {
    Steady,
    /// There is memory to give back, unless it is soon needed again.
    Waiting,
    Shrinking,
    /// The blocks cannot be brought below the limit.
    Stuck,
}

/// The stages of a shrink, in order. Those that give holes back know the last one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    ReleasePinnedHoles(Option<Node>),
    /// The long holes above the soft top go back first, since that takes no moves.
    ReleaseHighHoles(Option<Node>),
    LowerBlocks,
    /// Where immovable blocks keep the end high, the holes below them have the memory.
    ReleaseHoles(Option<Node>),
    ReleaseRecords(Trimmed),
    Ended,
}

/// How the last shrink ended, if it fell short.
#[derive(Clone, Copy)]
struct Shortfall {
    /// The memory that it could not give back.
    excess: Units,
    highest: HighestBlock,
    changes: u64,
    ticks_ago: u32,
}

/// What may keep the highest block where it is.
#[derive(Clone, Copy, PartialEq, Eq)]
struct HighestBlock {
    end: Offset,
    is_pinned: bool,
}

impl HighestBlock {
    fn of(space: &Space) -> Self {
        let is_pinned = |index| space.table().flags(index).has(Flags::PINNED);
        Self {
            end: space.high_water(),
            is_pinned: space.highest_block().is_some_and(is_pinned),
        }
    }
}

#[derive(Clone)]
pub(super) struct Top {
    extent: Extent,
    limit: Offset,
    /// What the pinned end has taken of both.
    ceded: Units,
    /// A block that the pinned end could not make room for. The ticks work towards it.
    pub(super) pinned_request: Option<Request>,
    /// The space ends here, or with its highest block if that is higher.
    soft: Offset,
    slack: Option<Slack>,
    /// What the ticks need beyond the used units, if it is more than the slack.
    headroom: Units,
    credit: i64,
    stage: Option<Stage>,
    /// Where the highest block ended when the shrink began.
    former_end: Offset,
    ticks_in_period: u32,
    last_periods_peak: Units,
    last_periods_pinned_peak: Units,
    shortfall: Option<Shortfall>,
}

impl Top {
    pub(super) fn new(extent: Extent, limit: Units, slack: Option<Slack>) -> Self {
        let limit = extent.start + limit.min(extent.len());
        let mut top = Self {
            extent,
            limit,
            ceded: Units::ZERO,
            pinned_request: None,
            soft: limit,
            slack,
            headroom: Units::ZERO,
            credit: 0,
            stage: None,
            former_end: extent.start,
            ticks_in_period: 0,
            last_periods_peak: Units::ZERO,
            last_periods_pinned_peak: Units::ZERO,
            shortfall: None,
        };
        top.soft = top.end_for(Units::ZERO);
        top
    }

    pub(super) fn soft(&self) -> Offset {
        self.soft
    }

    #[inline]
    pub(super) fn limit(&self) -> Offset {
        self.limit
    }

    /// The end of the memory.
    pub(super) fn end(&self) -> Offset {
        self.extent.end
    }

    pub(super) fn is_elastic(&self) -> bool {
        self.slack.is_some()
    }

    pub(super) fn is_limited(&self) -> bool {
        self.limit < self.extent.end
    }

    /// Whether ticks have no need to [`review`](Self::review).
    #[inline]
    pub(super) fn is_at_rest(&self) -> bool {
        self.slack.is_none() && self.stage.is_none() && self.shortfall.is_none()
    }

    pub(super) fn can_rise(&self, space: &Space) -> bool {
        self.is_elastic() && space.bounds().end < self.limit
    }

    /// Whether `request` would fit above the highest block.
    pub(super) fn could_hold(&self, space: &Space, request: Request) -> bool {
        end_with(space, request) <= self.limit
    }

    /// Rises to the slack of a space that uses `more` units more. Returns whether it grew.
    pub(super) fn rise_to_slack(&mut self, space: &mut Space, more: Units) -> bool {
        self.can_rise(space) && self.rise_to(space, self.end_for(space.used().saturating_add(more)))
    }

    #[inline]
    pub(super) fn earn(&mut self, allocated: Units) {
        self.credit = self.credit.wrapping_add(allocated.0.into());
    }

    pub(super) fn spend(&mut self, cost: u64) {
        self.credit = self.credit.saturating_sub_unsigned(cost);
    }

    /// Rises a step, if there is no credit and the slack for that allows. Returns whether it grew.
    pub(super) fn rise_without_credit(&mut self, space: &mut Space, request: Request) -> bool {
        let most = i64::from(space.used().0) / CREDIT_SHARE;
        self.credit = self.credit.clamp(-most, most);
        let end = end_with(space, request).saturating_add(LEAST_SLACK);
        let highest = self
            .extent
            .start
            .saturating_add(UNPAID_SLACK.room_for(space.used()));
        self.credit < 0 && self.rise_to(space, end.min(highest).min(self.limit))
    }

    /// Where allocations rely on the ticks, those need this much room to work in.
    pub(super) fn set_headroom(&mut self, headroom: Units) {
        self.headroom = headroom;
    }

    /// Whether the ticks keep headroom below the top, so that allocations need not raise it.
    pub(super) fn keeps_headroom(&self) -> bool {
        self.would_keep(self.headroom)
    }

    pub(super) fn would_keep(&self, headroom: Units) -> bool {
        headroom > Units::ZERO && self.shortfall.is_none()
    }

    #[cfg(feature = "sync")]
    pub(super) fn rise_to_limit(&mut self, space: &mut Space) {
        self.rise_to(space, self.limit);
    }

    /// Rises until `request` fits above the highest block, or to the limit.
    pub(super) fn rise_to_fit(&mut self, space: &mut Space, request: Request) {
        self.rise_to(space, end_with(space, request).min(self.limit));
    }

    fn rise_to(&mut self, space: &mut Space, end: Offset) -> bool {
        self.soft = self.soft.max(end);
        let grows = end > space.bounds().end;
        if grows {
            space.set_end(end);
        }
        grows
    }

    /// Falls to the slack of what is used now, as far as the blocks allow.
    pub(super) fn fall(&mut self, space: &mut Space) {
        self.soft = self.end_for(space.used());
        self.settle(space);
    }

    /// Gives the pinned end what it has grown by, or takes what it has shrunk by. Returns whether it had.
    pub(super) fn follow_pinned_end(&mut self, space: &mut Space) -> bool {
        let ceded = space.pinned_end().extent.len();
        let before = core::mem::replace(&mut self.ceded, ceded);
        if ceded != before {
            self.extent.end = self.extent.end + before - ceded;
            self.limit = self.limit + before - ceded;
            self.soft = if self.is_elastic() {
                self.soft.min(self.limit)
            } else {
                self.limit
            };
            self.settle(space);
        }
        ceded != before
    }

    /// Puts the space's end back, after moves have used the room above or freed some.
    pub(super) fn settle(&self, space: &mut Space) {
        space.set_end(self.soft);
    }

    #[cfg(feature = "sync")]
    pub(super) fn set_limit(&mut self, space: &mut Space, limit: Units) {
        let limit = self.extent.start + limit.min(self.extent.len());
        let is_cut = limit < core::mem::replace(&mut self.limit, limit);
        self.soft = if self.is_elastic() {
            self.soft.min(limit)
        } else {
            limit
        };
        self.settle(space);
        if is_cut || self.shortfall.is_some() {
            self.fall(space);
            self.begin_shrink(space, space.used());
        }
    }

    /// Counts a tick. `footprint` is the memory behind the space, and `changes` are its user's.
    pub(super) fn review(
        &mut self,
        space: &mut Space,
        footprint: Units,
        changes: u64,
    ) -> ShrinkOutlook {
        self.ticks_in_period += 1;
        if self.ticks_in_period == PERIOD_TICKS {
            (self.ticks_in_period, self.last_periods_peak) = (0, space.take_recent_peak());
            self.last_periods_pinned_peak = space.take_recent_pinned_peak();
        }
        if self.stage.is_some() {
            self.soft = self.soft.max(self.end_for(space.used()));
            return ShrinkOutlook::Shrinking;
        }
        let needed = self.last_periods_peak.max(space.recent_peak());
        let tolerated = self.tolerated_for(needed);
        let mut left_alone = Units::ZERO;
        if let Some(shortfall) = &mut self.shortfall {
            shortfall.ticks_ago = shortfall.ticks_ago.saturating_add(1);
            let has_moved = shortfall.highest != HighestBlock::of(space);
            let is_stuck = !has_moved && shortfall.highest.end >= self.former_end;
            let drift = Units(if is_stuck { needed.0 / DRIFT_SHARE } else { 0 });
            left_alone = shortfall.excess.saturating_add(drift);
            let is_over_limit = space.bounds().end > self.limit;
            let may_gain = has_moved || footprint.saturating_sub(drift) > tolerated;
            let is_due = is_over_limit || may_gain && shortfall.ticks_ago >= RETRY_TICKS;
            if is_due && shortfall.changes != changes {
                return self.begin_shrink(space, needed);
            } else if is_over_limit {
                return ShrinkOutlook::Stuck;
            }
        }
        let footprint = footprint.saturating_sub(left_alone);
        let pinned = space.pinned_end();
        let lately_pinned = self.last_periods_pinned_peak.max(pinned.recent_peak) - pinned.used;
        if !self.is_elastic() || footprint <= self.tolerated_for(space.used()) {
            ShrinkOutlook::Steady
        } else if footprint <= tolerated.saturating_add(lately_pinned) {
            ShrinkOutlook::Waiting
        } else {
            self.begin_shrink(space, needed)
        }
    }

    fn begin_shrink(&mut self, space: &mut Space, needed: Units) -> ShrinkOutlook {
        self.soft = self.end_for(needed);
        (self.former_end, self.shortfall) = (space.high_water(), None);
        self.enter(Stage::ReleasePinnedHoles(None));
        ShrinkOutlook::Shrinking
    }

    pub(super) fn stage(&self) -> Option<Stage> {
        self.stage
    }

    pub(super) fn enter(&mut self, stage: Stage) {
        self.stage = Some(stage);
    }

    /// For a stage that gives holes back.
    pub(super) fn last_released(&mut self) -> Option<&mut Option<Node>> {
        match self.stage.as_mut()? {
            Stage::ReleasePinnedHoles(hole)
            | Stage::ReleaseHighHoles(hole)
            | Stage::ReleaseHoles(hole) => Some(hole),
            _ => None,
        }
    }

    /// Whether it holds more memory than its blocks call for, and no shrink has failed to give that back.
    pub(super) fn has_excess(&self, space: &Space, footprint: Units) -> bool {
        let left_alone = self
            .shortfall
            .map_or(Units::ZERO, |shortfall| shortfall.excess);
        self.is_elastic() && footprint.saturating_sub(left_alone) > self.tolerated_for(space.used())
    }

    /// The end below which more moves are not worth what they would give back.
    pub(super) fn tolerated_end(&self) -> Offset {
        let half_way = Units(hysteresis(self.soft - self.extent.start).0 / 2);
        self.soft.saturating_add(half_way).min(self.limit)
    }

    pub(super) fn end_shrink(&mut self, space: &Space, footprint: Units, changes: u64) {
        self.stage = None;
        self.shortfall = (space.bounds().end > self.tolerated_end()
            || self.is_elastic() && footprint > self.tolerated_for(space.used()))
        .then(|| Shortfall {
            excess: footprint.saturating_sub(self.soft - self.extent.start),
            highest: HighestBlock::of(space),
            changes,
            ticks_ago: 0,
        });
    }

    fn end_for(&self, used: Units) -> Offset {
        let room = self.slack.map_or(Units::MAX, |slack| slack.room_for(used));
        let room = room.max(used.saturating_add(self.headroom));
        self.extent.start.saturating_add(room).min(self.limit)
    }

    fn tolerated_for(&self, used: Units) -> Units {
        let room = self.end_for(used) - self.extent.start;
        room.saturating_add(hysteresis(room))
    }
}

fn hysteresis(room: Units) -> Units {
    Units(room.0 / HYSTERESIS_SHARE).max(LEAST_HYSTERESIS)
}

fn end_with(space: &Space, request: Request) -> Offset {
    let start = space.high_water().align_up(request.align);
    start.saturating_add(request.len)
}

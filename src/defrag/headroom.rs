//! Keeps one free range long enough for the requests to come.
//!
//! A *climb* first [joins](super::joining) holes, and then lengthens the longest range step by step
//! with windows.

use super::allowance::Allowance;
use super::bubble::Bubble;
use super::budget::Status;
use super::demand::Demand;
use super::diagnosis::Cause;
use super::gather::Heading;
use super::joining::Joining;
use super::meter::Paused;
use super::need::Need;
use super::shortcut::Shortcut;
use super::thrift::Debt;
use super::window::{Effort, Window};
use super::work::{Impasse, Work};
use crate::space::{Extent, Offset, Request, Space, Units};

/// The range grows by this share of its wanted length at a time. A short step soon ends, and
/// leaves a longer range for the next frame; one long job has nothing to show until its end.
const STEPS: u32 = 16;
/// It is wanted at least so many quarters as long as the largest request,
const LEAST_QUARTERS: u64 = 6;
/// and at most this many times as long.
const MOST_WANTED: u64 = 3;
/// While the [`Allowance`] is overdrawn, only this share of the free units is wanted,
const OVERDRAWN_TENTHS: u32 = 3;
/// until the space has been left alone for this many ticks.
const RESTING_TICKS: u32 = 32;

/// A climb that ended short of the wanted length.
#[derive(Clone, Copy)]
struct Shortfall {
    impasse: Impasse,
    cause: Cause,
    debt: Debt,
}

#[derive(Clone)]
pub(super) struct Headroom {
    demand: Demand,
    joining: Joining,
    /// Whether joining has done what it can since the last edit.
    has_joined: bool,
    /// Whether packing follows, which may undo a climb.
    is_packing: bool,
    /// The space's count of edits when the last climb ended, and how it ended.
    ended_at: Option<u64>,
    shortfall: Option<Shortfall>,
    /// What an allocation may move for itself.
    alloc_reach: Units,
    allowance: Allowance,
    shortcut: Shortcut,
    is_overdrawn: bool,
    /// The count of edits at the last tick, the ticks that found it changed, and those since.
    edits: u64,
    edited_ticks: u8,
    quiet_ticks: u32,
}

impl Headroom {
    pub(super) const fn new(is_packing: bool) -> Self {
        Self {
            demand: Demand::new(),
            joining: Joining::new(),
            has_joined: false,
            is_packing,
            ended_at: None,
            shortfall: None,
            alloc_reach: Units::ZERO,
            allowance: Allowance::new(),
            shortcut: Shortcut::new(),
            is_overdrawn: false,
            edits: 0,
            edited_ticks: 0,
            quiet_ticks: 0,
        }
    }

    pub(super) fn forget(&mut self) {
        *self = Self {
            alloc_reach: self.alloc_reach,
            ..Self::new(self.is_packing)
        };
    }

    pub(super) fn set_alloc_reach(&mut self, reach: Units) {
        self.alloc_reach = reach;
    }

    #[inline]
    pub(super) fn note_request(&mut self, len: Units) {
        self.demand.note_request(len);
        self.allowance.note_request(len);
    }

    #[cfg(feature = "sync")]
    pub(super) fn waive_headroom(&mut self) {
        self.demand = Demand::new();
    }

    pub(super) fn begin_tick(&mut self, space: &Space) {
        self.shortcut.begin_tick();
        if core::mem::replace(&mut self.edits, space.edits()) == space.edits() {
            self.quiet_ticks = self.quiet_ticks.saturating_add(1);
            self.is_overdrawn &= self.quiet_ticks < RESTING_TICKS;
            return;
        }
        (self.edited_ticks, self.quiet_ticks) = (self.edited_ticks.saturating_add(1), 0);
        self.has_joined = false;
        (self.shortcut).earn(self.allowance.requested(), space.free(), self.most_wanted());
        let can_leave_it = self.is_churning() && self.alloc_reach >= self.demand.largest();
        self.is_overdrawn = self.allowance.settle(space) && can_leave_it;
        if !self.is_ample(space, space.bounds().end) {
            self.demand.count_tick();
        }
    }

    fn is_churning(&self) -> bool {
        self.edited_ticks > 1
    }

    /// Why it is blocked.
    pub(super) fn cause(&self) -> Cause {
        self.shortfall.map_or(Cause::NO_BUDGET, |it| it.cause)
    }

    /// The length that ends a climb.
    fn aim(&self, space: &Space) -> Units {
        wanted_for(self.demand.largest(), space.free())
    }

    /// As much of that as the ticks can afford.
    fn wanted(&self, space: &Space) -> Units {
        let affordable = match self.is_overdrawn {
            true => Units(space.free().0 / 10 * OVERDRAWN_TENTHS),
            false => Units::MAX,
        };
        self.aim(space).min(affordable)
    }

    /// The length that packing must not break up: the longest hole, up to the most that is wanted.
    pub(super) fn kept(&self, space: &Space) -> Units {
        self.most_wanted().min(nearly_longest_hole(space))
    }

    #[inline]
    fn most_wanted(&self) -> Units {
        Units(self.demand.largest().0.saturating_mul(MOST_WANTED as u32))
    }

    /// Whether `hole` is the headroom of a space that is being packed, and has little to spare.
    pub(super) fn is_scarce_in(&self, space: &Space, hole: Extent) -> bool {
        self.is_packing && (nearly_longest_hole(space)..self.most_wanted()).contains(&hole.len())
    }

    fn is_kept(&self, space: &Space) -> bool {
        has_range(space, self.wanted(space))
    }

    /// Whether there is all the room that could be wanted, in a space that can reach up to `end`.
    #[inline]
    pub(super) fn is_ample(&self, space: &Space, end: Offset) -> bool {
        end - space[space.last()].end >= self.most_wanted() || has_range(space, self.aim(space))
    }

    fn may_join(&self, window: &Window) -> bool {
        window.job().is_none() && self.is_churning() && !self.has_joined
    }

    fn join(&mut self, work: &mut Work<'_>, wanted: Units, heading: Heading) -> Paused<()> {
        let spared = self.demand.largest().min(nearly_longest_hole(work.space));
        let moved = work.meter.moved();
        let outcome = self.joining.advance(work, wanted, spared, heading);
        self.allowance.spend(work.meter.moved() - moved);
        self.has_joined = outcome.is_ok();
        outcome
    }

    /// Blocks hop upward only for a range that packing spares, or its fill would bring them back.
    fn take_shortcut(&mut self, work: &mut Work<'_>) -> Paused<()> {
        let (most, moved) = (self.most_wanted(), work.meter.moved());
        let outcome = match has_range(work.space, most) {
            true => self.join(work, work.space.free(), Heading::Down),
            false => self.join(work, most, Heading::Anywhere),
        };
        (self.shortcut).note(work.meter.moved() - moved, outcome.is_ok());
        outcome
    }

    pub(super) fn keep(
        &mut self,
        work: &mut Work<'_>,
        window: &mut Window,
        bubble: &mut Bubble,
    ) -> Paused<Status> {
        let may_wait = work.meter.may_wait() && work.meter.can_move();
        self.is_overdrawn &= may_wait;
        let is_unedited = self.ended_at == Some(work.space.edits());
        match self.shortfall {
            None if is_unedited => return Ok(Status::Done),
            Some(Shortfall { impasse, debt, .. }) if !impasse.is_within_reach(work.meter) => {
                if impasse.at == work.space.changes() || is_unedited && self.is_packing {
                    return Ok(Status::Blocked);
                }
                // A climb that is likely to fail again must not cost every tick, or end a copy.
                let must_wait = !debt.is_paid(work.meter) || work.copier.is_copying();
                if must_wait && may_wait && !self.is_kept(work.space) {
                    if !self.is_packing {
                        work.finish_copy()?;
                    }
                    return Ok(Status::InProgress);
                }
            }
            _ => {}
        }
        (self.ended_at, self.shortfall) = (None, None);
        let range = |len| Need::Range(Request::unaligned(len));
        let wanted = self.wanted(work.space);
        let is_shortcut_due = self.is_packing && self.shortcut.is_due(bubble.is_under_way());
        if is_shortcut_due && may_wait && self.may_join(window) {
            self.take_shortcut(work)?;
        }
        while !range(wanted).is_met(work.space) && bubble.finds_gap(work)? {
            if !work.meter.can_move() {
                return Ok(Status::Blocked);
            }
            if self.may_join(window) {
                self.join(work, wanted, Heading::Anywhere)?;
                continue;
            }
            // A job keeps the length that it began with, though the free units change each frame.
            let step = match window.job() {
                Some((need, Effort::WindowsOnly)) => need,
                _ => {
                    let next = nearly_longest_hole(work.space)
                        .0
                        .saturating_add(wanted.0 / STEPS + 1);
                    range(wanted.min(Units(next)))
                }
            };
            work.meter.step()?;
            let moved = work.meter.moved();
            let outcome = window.advance(work, bubble, step, Effort::WindowsOnly);
            self.allowance.spend(work.meter.moved() - moved);
            if !outcome? {
                self.ended_at = Some(work.space.edits());
                self.shortfall = Some(Shortfall {
                    impasse: Impasse {
                        at: work.space.changes(),
                        too_long: window.too_long,
                    },
                    cause: window.verdict.cause,
                    debt: Debt::of(window.waste, work.meter),
                });
                return Ok(Status::Blocked);
            }
        }
        self.joining.stop(work);
        if window.job().is_some() {
            window.abandon_with_copy(work.space, work.copier);
        }
        if self.is_overdrawn
            && !has_range(work.space, self.aim(work.space))
            && bubble.finds_gap(work)?
        {
            return Ok(Status::InProgress);
        }
        self.ended_at = Some(work.space.edits());
        Ok(Status::Done)
    }
}

/// One and a half times the largest request. Where half the free units are more, up to three times
/// that request, for several at once or a larger one. Never more than nine tenths of the free units.
#[inline]
pub(super) fn wanted_for(largest_request: Units, free: Units) -> Units {
    let (largest, free) = (u64::from(largest_request.0), u64::from(free.0));
    let wanted = (free / 2).clamp(largest * LEAST_QUARTERS / 4, largest * MOST_WANTED);
    Units(wanted.min(free * 9 / 10) as u32)
}

fn has_range(space: &Space, len: Units) -> bool {
    space.hole_after(space.last()).len() >= len || nearly_longest_hole(space) >= len
}

/// In O(1). It is short by at most 3%, which is less than a step, so every step gains.
pub(super) fn nearly_longest_hole(space: &Space) -> Units {
    let owner = space.holes_by_size().next();
    owner.map_or(Units::ZERO, |owner| space.hole_after(owner).len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::rig::{Rig, range, units};

    fn after_request(len: u32) -> Headroom {
        let mut headroom = Headroom::new(false);
        headroom.note_request(Units(len));
        headroom
    }

    #[test]
    fn no_more_is_kept_than_is_wanted_or_there() {
        let space = Space::drawn("_20 1 _10 1 _10");
        let kept = [2, 20].map(|len| after_request(len).kept(&space));
        assert_eq!(kept, [Units(6), Units(20)]);
    }

    #[test]
    fn range_grows_by_a_sixteenth_of_the_wanted_length_at_a_time() {
        let mut rig = Rig::new(&"_2 3 ".repeat(100));
        let (mut headroom, mut window) = (after_request(100), Window::new());
        rig.call(units(3), |work| {
            headroom.keep(work, &mut window, &mut Bubble::new())
        });
        assert_eq!(window.job().map(|(need, _)| need), Some(range("12")));
    }
}

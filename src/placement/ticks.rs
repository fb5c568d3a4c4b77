//! Ticks, packing and trimming, with what they do about the space's end and its memory.

use super::state::Placement;
use super::top::{ShrinkOutlook, Stage, Top};
use crate::defrag::{Budget, Goal, Metered, Mover, Outcome, Report, Status, Work};
use crate::error::Obstacle;
use crate::space::{Extent, Node, Offset, Space, Trimmed, UNIT, Units};

/// A hole of this length is worth a call to the system, though moves would soon merge it.
const LONG_HOLE: Units = Units((256 << 10) / UNIT as u32);
/// A shorter hole than this holds no whole page.
const SHORTEST_PAGE: Units = Units(4096 / UNIT as u32);

impl Placement {
    /// The work of one frame.
    #[inline]
    pub(crate) fn tick(&mut self, mover: &mut impl Mover, budget: Budget) -> Report {
        self.space.begin_frame();
        match self.has_pinned_work() {
            true => self.tick_with_pinned_work(mover, budget),
            false => self.tick_in_space(mover, budget),
        }
    }

    #[inline]
    pub(super) fn tick_in_space(&mut self, mover: &mut impl Mover, budget: Budget) -> Report {
        match self.top.is_at_rest() {
            true => self.tick_for_goal(mover, budget),
            false => self.tick_with_top(mover, budget),
        }
    }

    #[inline]
    fn tick_for_goal(&mut self, mover: &mut impl Mover, budget: Budget) -> Report {
        match self.planner.rests(&self.space) {
            true => Report::idle(Status::Done),
            false => self.work_for_goal(mover, budget),
        }
    }

    #[inline(never)]
    fn work_for_goal(&mut self, mover: &mut impl Mover, budget: Budget) -> Report {
        let mut work = self.planner.begin(&mut self.space, mover, budget);
        let outcome = work.tick();
        work.end(outcome).0
    }

    #[inline(never)]
    fn tick_with_top(&mut self, mover: &mut impl Mover, budget: Budget) -> Report {
        // While a caller waits for room, or has yet to take it, the space's end stays.
        if self.planner.is_room_wanted(&self.space) {
            return self.tick_for_goal(mover, budget);
        }
        let changes = self.planner.changes(&self.space);
        self.top.set_headroom(self.planner.headroom_for_ticks());
        let footprint = self.footprint(mover);
        let outlook = self.top.review(&mut self.space, footprint, changes);
        if outlook == ShrinkOutlook::Shrinking {
            return self.shrink(mover, budget);
        }

        let can_rise = self.top.can_rise(&self.space);
        if can_rise && (!self.top.keeps_headroom() || self.has_pinned_work()) {
            // The addresses above are headroom that costs no moves, and a block that is longer
            // than the budget can step out of the way there.
            self.space.set_end(self.top.limit());
        }
        let report = self.tick_for_goal(mover, budget);
        self.top.settle(&mut self.space);
        let has_spread =
            report.bytes_moved > 0 && self.top.has_excess(&self.space, self.footprint(mover));
        let can_move = self.planner.can_move(budget, self.table().granule());
        // This tick may be the first to see a stream, for which the next one would keep headroom.
        let keeps_headroom =
            self.top.keeps_headroom() || self.top.would_keep(self.planner.headroom_for_ticks());
        match (report.status, outlook) {
            (Status::InProgress, _) => report,
            _ if has_spread
                || (outlook == ShrinkOutlook::Waiting || keeps_headroom) && can_move =>
            {
                report.with_status(Status::InProgress)
            }
            (_, ShrinkOutlook::Stuck) => report.blocked_or(Obstacle::Capacity),
            // Near the limit, the top has what headroom there is.
            _ if can_rise => match self.goal() {
                Goal::Headroom => report.with_status(Status::Done),
                Goal::Packed => report,
            },
            _ => report,
        }
    }

    /// The memory that the space answers for: all but that of the blocks of the pinned end.
    fn footprint(&self, mover: &impl Mover) -> Units {
        mover
            .footprint()
            .saturating_sub(self.space.pinned_end().used)
    }

    fn shrink(&mut self, mover: &mut impl Mover, budget: Budget) -> Report {
        let mut work = self.planner.begin(&mut self.space, mover, budget);
        // The tick after the last stage says how the goal stands.
        let outcome = shrink(&mut work, &mut self.top).map(|()| Outcome::Waiting);
        let (report, refusal) = work.end(outcome);
        if refusal.is_some() {
            self.top.enter(Stage::ReleaseHoles(None));
        }
        self.top.settle(&mut self.space);
        if self.top.stage() == Some(Stage::Ended) {
            self.top.end_shrink(
                &self.space,
                self.footprint(mover),
                self.planner.changes(&self.space),
            );
        }
        report
    }

    /// Packs the space at once.
    pub(crate) fn compact(&mut self, mover: &mut impl Mover) -> Report {
        let mut report = self.pack(mover);
        // Packing makes room for unpinned blocks, and they leave more to pack.
        while let unpinned @ 1.. = self.space.pinned_end().unpinned {
            report = self.take_back_unpinned(mover).after(report);
            report = self.pack(mover).after(report);
            if self.space.pinned_end().unpinned == unpinned {
                break;
            }
        }
        report
    }

    fn pack(&mut self, mover: &mut impl Mover) -> Report {
        let mut work = self
            .planner
            .begin(&mut self.space, mover, Budget::UNLIMITED);
        let outcome = work.pack();
        let (report, _) = work.end(outcome);
        if !self.planner.is_room_wanted(&self.space) {
            self.top.settle(&mut self.space);
        }
        report
    }

    /// Gives every block that is not held another address.
    #[cfg(feature = "debug")]
    pub(crate) fn scramble(&mut self, mover: &mut impl Mover) -> Report {
        let taken_back = self.take_back_unpinned(mover);
        let mut work = self
            .planner
            .begin(&mut self.space, mover, Budget::UNLIMITED);
        let outcome = work.scramble();
        work.end(outcome).0.after(taken_back)
    }

    /// Gives back the memory behind every hole, and returns how much it was. The records that no
    /// block needs go too. A copy in pieces goes on.
    pub(crate) fn trim(&mut self, mover: &mut impl Mover) -> Units {
        self.space.merge_all();
        self.space.trim(|slots| mover.give_back_slots(slots));
        let space = &self.space;
        let top = Extent {
            start: space.high_water(),
            end: self.top.end(),
        };
        let holes = space.holes_by_size().map(|hole| space.extent(hole));
        let holes = holes.take_while(|hole| hole.len() >= SHORTEST_PAGE);
        let free = holes
            .filter(|hole| hole.start < top.start)
            .chain([top])
            .chain(space.pinned_holes());
        let given = free.fold(Units::ZERO, |sum, hole| {
            sum + mover.give_back(hole, Units::MAX)
        });
        if !self.planner.is_room_wanted(&self.space) {
            self.top.fall(&mut self.space);
        }
        given
    }
}

/// Goes through the stages of a shrink, from the one that it is at.
fn shrink<M: Mover>(work: &mut Work<'_, M>, top: &mut Top) -> Metered<()> {
    work.begin_tick()?;
    work.need_budget()?;
    while let Some(stage) = top.stage() {
        top.settle(work.space);
        let bounds = work.space.bounds();
        if top.last_released().is_some() {
            work.give_back(Extent {
                start: bounds.end,
                end: top.end(),
            })?;
        }
        let next = match stage {
            Stage::ReleasePinnedHoles(_) => {
                release_holes(
                    work,
                    top,
                    Space::next_pinned_by_size,
                    top.end(),
                    SHORTEST_PAGE,
                )?;
                Stage::ReleaseHighHoles(None)
            }
            Stage::ReleaseHighHoles(_) => {
                release_holes(work, top, Space::next_by_size, top.soft(), LONG_HOLE)?;
                work.begin_shrink();
                Stage::LowerBlocks
            }
            Stage::LowerBlocks => {
                // Only a limit is worth taking more memory than there was. Otherwise a long block that
                // has nowhere to go stays, and the pages around it go back.
                let is_over_limit = bounds.end > top.limit();
                work.space.set_end(top.end());
                if !work.lower_blocks(top.soft(), top.tolerated_end(), is_over_limit)? {
                    break;
                }
                Stage::ReleaseHoles(None)
            }
            Stage::ReleaseHoles(_) if bounds.end > top.tolerated_end() => {
                release_holes(work, top, Space::next_by_size, bounds.start, SHORTEST_PAGE)?;
                Stage::ReleaseRecords(Trimmed::NOTHING)
            }
            Stage::ReleaseHoles(_) => Stage::ReleaseRecords(Trimmed::NOTHING),
            Stage::ReleaseRecords(done) => work
                .give_back_slots(done)?
                .map_or(Stage::Ended, Stage::ReleaseRecords),
            Stage::Ended => break,
        };
        top.enter(next);
    }
    Ok(())
}

/// Gives back the holes that have at least `least` above `bottom`, the longest first.
fn release_holes<M: Mover>(
    work: &mut Work<'_, M>,
    top: &mut Top,
    next_by_size: fn(&Space, Option<Node>) -> Option<Node>,
    bottom: Offset,
    least: Units,
) -> Metered<()> {
    while let Some(done) = top.last_released()
        && let Some(hole) = next_by_size(work.space, *done)
        && let Extent { start, end } = work.space.extent(hole)
        && end - start >= least
    {
        let above = Extent {
            start: bottom.clamp(start, end),
            end,
        };
        work.give_back(if above.len() >= least {
            above
        } else {
            Extent::EMPTY
        })?;
        *done = Some(hole);
    }
    Ok(())
}

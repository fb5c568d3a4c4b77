//! Shares the limit between the space and its pinned end. What one end takes, the other gives up.

use super::state::Placement;
use crate::defrag::{Budget, Ceiling, Mover, Outcome, Report, Status};
use crate::error::Error;
use crate::space::{Extent, Flags, Header, Key, Request, SlotIndex, SlotList, Spot, Units};

/// The space grows over this many unpinned blocks at a time.
const ANNEXED_TOGETHER: usize = 256;

impl Placement {
    /// Makes a block of some length that never moves. Returns its key, and its range.
    pub(crate) fn allocate_pinned(
        &mut self,
        mover: &mut impl Mover,
        header: Header,
    ) -> Result<(Key, Extent), Error> {
        self.reserve_slot(SlotList::REST)?;
        let spot = self.find_pinned_room(mover, header, None);
        let spot = spot.inspect_err(|_| self.pinned_refusals += 1)?;
        let key = self.space.insert_pinned(header, spot);
        self.top.follow_pinned_end(&mut self.space);
        Ok((key, self.table().extent(key.index)))
    }

    /// Takes a live block to the pinned end, unless it is out of the way already or holds a pin.
    pub(crate) fn move_to_pinned_end(
        &mut self,
        mover: &mut impl Mover,
        key: Key,
    ) -> Result<(), Error> {
        let header = self.table().header(key.index);
        if !header.flags.is_placed() || header.flags.has(Flags::PINNED) {
            return Ok(());
        }
        let spot = self.find_pinned_room(mover, header, Some(key.index));
        let spot = spot.inspect_err(|_| self.pinned_refusals += 1)?;
        if self.table().flags(key.index).has(Flags::WATCHED) {
            self.planner.unwatch(&mut self.space, key.index);
        }
        // Making room may have moved the block.
        let from = self.table().extent(key.index);
        self.space.move_to_pinned_end(key.index, spot);
        self.top.follow_pinned_end(&mut self.space);
        if spot.start != from.start {
            mover.transfer(from, Extent::at(spot.start, from.len()), from.len());
            mover.announce(self.space.table(), key.index, from.start);
        }
        Ok(())
    }

    /// A prepared spot, for a new block or for one that is `leaving` the space.
    fn find_pinned_room(
        &mut self,
        mover: &mut impl Mover,
        header: Header,
        leaving: Option<SlotIndex>,
    ) -> Result<Spot, Error> {
        let request = header.request(self.table().granule());
        let size = usize::try_from(header.size).unwrap_or(usize::MAX);
        self.top.follow_pinned_end(&mut self.space);
        // Unpinned blocks would leave holes above the new one. But to get them out of its way takes moves.
        let grows = |(_, ceiling): (Spot, Ceiling)| ceiling.end < self.top.limit();
        if self.alloc_budget == Budget::UNLIMITED
            && self.plan_pinned(request, leaving).is_some_and(grows)
        {
            self.annex_unpinned();
        }
        while self.plan_pinned(request, leaving).is_none() && self.annex_unpinned() {}
        let Some((spot, ceiling)) = self.plan_pinned(request, leaving) else {
            return Err(self.refuse_for_size(size));
        };
        let is_met = |it: &Self| ceiling.is_met(&it.space);
        if !is_met(self) && !self.merge_until(is_met) {
            self.planner.cancel_copy(&mut self.space);
            let mut work = (self.planner)
                .begin(&mut self.space, mover, self.alloc_budget)
                .for_allocation();
            let outcome = work.lower_to(ceiling);
            let obstacle = outcome.as_ref().ok().and_then(|it| it.obstacle());
            let refusal = work.end(outcome).1;
            if !is_met(self) && self.top.limit() - ceiling.end > self.available() {
                return Err(self.refuse_for_size(size));
            } else if !is_met(self) {
                self.top.pinned_request = Some(request);
                return Err(self.refuse(refusal.unwrap_or(Error::Fragmented {
                    requested: size,
                    free: self.size_of(self.available()),
                    largest_free: self.size_of(self.top.limit() - self.space.high_water()),
                    obstacle,
                })));
            }
        }
        let prepared = mover.prepare_pinned(Extent::at(spot.start, request.len));
        prepared.map(|()| spot).map_err(|error| self.refuse(error))
    }

    /// Where a block would go, and where the space would then end, unless the bytes are not free.
    fn plan_pinned(&self, request: Request, leaving: Option<SlotIndex>) -> Option<(Spot, Ceiling)> {
        let spot = self.space.find_pinned(request)?;
        let bottom = self.space.pinned_end().extent.start;
        let growth = bottom - spot.start.min(bottom);
        let own = leaving.map_or(Units::ZERO, |_| request.len);
        let end = (growth <= self.available() + own).then(|| self.top.limit() - growth)?;
        Some((spot, Ceiling { end, leaving }))
    }

    /// Lets a fixed space grow over some of the unpinned blocks at its end. Returns whether it grew.
    #[cold]
    pub(super) fn annex_unpinned(&mut self) -> bool {
        let mut has_grown = self.top.follow_pinned_end(&mut self.space);
        for _ in 0..ANNEXED_TOGETHER {
            if self.is_elastic() || self.top.is_limited() || !self.space.annex_unpinned() {
                break;
            }
            has_grown |= self.top.follow_pinned_end(&mut self.space);
        }
        has_grown
    }

    #[inline]
    pub(super) fn has_pinned_work(&self) -> bool {
        self.space.pinned_end().unpinned > 0 || self.top.pinned_request.is_some()
    }

    /// Room for a block that was refused comes first. A block that found no hole to come back to is annexed.
    #[inline(never)]
    pub(super) fn tick_with_pinned_work(
        &mut self,
        mover: &mut impl Mover,
        budget: Budget,
    ) -> Report {
        let request = self.top.pinned_request.take();
        let plan = request.and_then(|request| self.plan_pinned(request, None));
        if let Some((_, ceiling)) = plan.filter(|(_, ceiling)| !ceiling.is_met(&self.space)) {
            let mut work = self.planner.begin(&mut self.space, mover, budget);
            let outcome = work.begin_tick().and_then(|()| work.lower_to(ceiling));
            let goes_on = !matches!(outcome, Ok(Outcome::Reached | Outcome::Blocked(_)));
            // The next tick says how the goal stands.
            let (report, _) = work.end(outcome.map(|_| Outcome::Waiting));
            self.top.pinned_request = request.filter(|_| goes_on);
            self.top.follow_pinned_end(&mut self.space);
            return report;
        }
        let report = self.tick_in_space(mover, budget);
        let has_grown = match self.space.unpinned_search() {
            Some(_) => self.top.follow_pinned_end(&mut self.space),
            None => self.annex_unpinned(),
        };
        match has_grown {
            true => report.with_status(Status::InProgress),
            false => report,
        }
    }

    /// Takes back every unpinned block that can come, with no limit. Returns what that moved.
    pub(super) fn take_back_unpinned(&mut self, mover: &mut impl Mover) -> Report {
        self.planner.cancel_copy(&mut self.space);
        self.space.merge_all();
        while self.annex_unpinned() {}
        let end = self.space.bounds().end;
        self.space.set_end(self.top.limit());
        let mut work = (self.planner).begin(&mut self.space, mover, Budget::UNLIMITED);
        let outcome = work.take_back_unpinned().map(|()| Outcome::Reached);
        let (report, _) = work.end(outcome);
        self.space.set_end(end);
        while self.annex_unpinned() {}
        report
    }
}

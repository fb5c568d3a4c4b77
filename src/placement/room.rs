//! Finds room for a request, and makes it when there is none.

use super::state::Placement;
use crate::defrag::{Budget, Mover, Outcome, Report, RoomRequest, Status};
use crate::error::{Error, Obstacle};
use crate::space::{Extent, Request, Spot, Units};

/// An elastic space moves this many times a request to make room for it,
const MOVED_PER_REQUESTED: usize = 16;
/// or this many bytes if that is more, before it grows instead.
const LEAST_WORTH_MOVING: usize = 1 << 20;
/// So many freed ranges become holes before the next look for a fit.
const MERGED_TOGETHER: usize = 32;

impl Placement {
    /// A prepared spot for a request of some length. `size` is what an error calls it.
    #[inline]
    pub(super) fn find_room(
        &mut self,
        mover: &mut impl Mover,
        wanted: RoomRequest,
        size: usize,
    ) -> Result<Spot, Error> {
        // The space's end keeps the blocks to the limit, except while they are on their way below it.
        while wanted.growth(&self.space) > self.available() {
            if !self.annex_unpinned() {
                return Err(self.refuse_for_size(size));
            }
        }
        let spot = match self.spot_for(wanted) {
            Some(spot) => spot,
            None => self.make_room_for(mover, wanted, size)?,
        };
        let prepared = mover.prepare(Extent::at(spot.start, wanted.request.len));
        prepared.map_err(|error| self.refuse(error))?;
        Ok(self.space.away_from_flights(spot, wanted.request))
    }

    fn spot_for(&self, wanted: RoomRequest) -> Option<Spot> {
        self.space.find_for(wanted.request, wanted.growing)
    }

    /// Looks again after each thing that may help: growing, merging what was freed, giving up a copy in
    /// pieces, and moving other blocks.
    #[cold]
    fn make_room_for(
        &mut self,
        mover: &mut impl Mover,
        wanted: RoomRequest,
        size: usize,
    ) -> Result<Spot, Error> {
        let (is_met, growth) = (
            |it: &Self| wanted.is_met(&it.space),
            wanted.growth(&self.space),
        );
        let is_met = self.top.rise_to_slack(&mut self.space, growth) && is_met(self)
            || self.merge_until(is_met)
            || self.annex_unpinned() && is_met(self)
            || self.top.can_rise(&self.space) && self.move_or_rise(mover, wanted)
            || self.planner.cancel_copy_for(&mut self.space, wanted);
        let mut refusal = None;
        if !is_met && self.alloc_budget != Budget::ZERO {
            let mut work = self
                .planner
                .begin(&mut self.space, mover, self.alloc_budget)
                .for_allocation();
            let outcome = work.make_room_now(wanted);
            refusal = work.end(outcome).1;
            self.planner.cancel_copy_for(&mut self.space, wanted);
        }
        self.spot_for(wanted).ok_or_else(|| {
            let error = refusal.unwrap_or_else(|| self.why_no_room(mover, wanted, size));
            self.refuse(error)
        })
    }

    /// Turns the ranges whose frames have ended, and those on the free lists, into holes until
    /// `is_enough`, and returns whether it came to that.
    pub(super) fn merge_until(&mut self, is_enough: impl Fn(&Self) -> bool) -> bool {
        while self.space.has_landed() || self.space.has_cached() {
            for _ in 0..MERGED_TOGETHER {
                match self.space.has_landed() {
                    true => self.space.release_oldest_flight(),
                    false => _ = self.space.merge_next(),
                }
            }
            if is_enough(self) {
                return true;
            }
        }
        false
    }

    /// An elastic space moves a little, if its allocations have earned that, and then grows as far as it
    /// must. Returns whether the request is met.
    fn move_or_rise(&mut self, mover: &mut impl Mover, wanted: RoomRequest) -> bool {
        if self
            .top
            .rise_without_credit(&mut self.space, wanted.request)
            && wanted.is_met(&self.space)
        {
            return true;
        }
        if self.top.could_hold(&self.space, wanted.request) && self.alloc_budget != Budget::ZERO {
            let worth_moving = wanted
                .request
                .len
                .bytes()
                .saturating_mul(MOVED_PER_REQUESTED);
            let budget = self
                .alloc_budget
                .and(Budget::bytes(worth_moving.max(LEAST_WORTH_MOVING)));
            let mut work = self
                .planner
                .begin(&mut self.space, mover, budget)
                .for_allocation();
            let outcome = work.clear_if_easy(wanted).map(|()| Outcome::Reached);
            self.top.spend(work.cost());
            work.end(outcome);
        }
        if !wanted.is_met(&self.space) {
            self.top.rise_to_fit(&mut self.space, wanted.request);
        }
        wanted.is_met(&self.space)
    }

    /// The ticks work towards the request from now on.
    fn why_no_room(&mut self, mover: &mut impl Mover, wanted: RoomRequest, size: usize) -> Error {
        self.planner.remember(wanted);
        if wanted.growth(&self.space) > self.space.free() && self.space.in_flight() > Units::ZERO
            || self.space.has_gap_in_flight_for(wanted.request)
        {
            return self.in_flight(size);
        }
        Error::Fragmented {
            requested: size,
            free: self.size_of(self.space.free()),
            largest_free: self.size_of(self.space.survey().0),
            obstacle: self
                .planner
                .begin(&mut self.space, mover, Budget::ZERO)
                .explain(wanted),
        }
    }

    /// Sees to it that one more range can wait for its frames.
    #[inline]
    pub(super) fn reserve_flight(&mut self, size: usize) -> Result<(), Error> {
        while !self
            .space
            .reserve_flight()
            .map_err(|error| self.refuse(error))?
        {
            if !self.space.has_landed() {
                return Err(self.refuse(self.in_flight(size)));
            }
            self.space.release_oldest_flight();
        }
        Ok(())
    }

    #[cold]
    pub(super) fn in_flight(&self, size: usize) -> Error {
        Error::InFlight {
            requested: size,
            in_flight: self.size_of(self.space.in_flight()),
            frames: self.space.frames_in_flight(),
        }
    }

    /// Whether an O(1) search finds a hole for `request`, or the top can rise to make one.
    pub(crate) fn has_room_for(&self, request: Request) -> bool {
        self.space.find(request).is_some()
            || self.is_elastic() && self.top.could_hold(&self.space, request)
    }

    /// Whether an allocation of `request` is likely to succeed. Where allocations may move whatever they
    /// like, the answer does not depend on where the blocks lie.
    pub(crate) fn could_allocate(&self, request: Request) -> bool {
        match self.alloc_budget == Budget::UNLIMITED && self.space.pinned_blocks() == 0 {
            true => request.len <= self.available(),
            false => self.has_room_for(request),
        }
    }

    /// Whether a caller waits for the ticks to make room, or has yet to take it.
    #[cfg(feature = "sync")]
    pub(crate) fn is_room_wanted(&self) -> bool {
        self.planner.is_room_wanted(&self.space)
    }

    /// Works towards a free range for `request`, ahead of its allocation.
    pub(crate) fn make_room(
        &mut self,
        mover: &mut impl Mover,
        request: Request,
        budget: Budget,
    ) -> Report {
        while self.space.find(request).is_none()
            && self.annex_unpinned()
            && request.len > self.available()
        {}
        if request.len == Units::ZERO {
            return Report::idle(Status::Done);
        } else if request.len > self.available() {
            return Report::blocked(Obstacle::Capacity);
        }
        if self.top.can_rise(&self.space) && self.space.find(request).is_none() {
            self.top.rise_to_slack(&mut self.space, request.len);
            if self.space.find(request).is_none() {
                self.top.rise_to_fit(&mut self.space, request);
            }
        }
        let mut work = self.planner.begin(&mut self.space, mover, budget);
        let outcome = work.make_room_ahead(RoomRequest::range(request));
        let (report, _) = work.end(outcome);
        self.top.follow_pinned_end(&mut self.space);
        report
    }
}

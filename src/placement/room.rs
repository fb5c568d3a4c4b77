//! Finds room for a request, and makes it when there is none.

use super::blocks::Wish;
use super::mover::{Mover, Site};
use super::state::Placement;
use crate::defrag::{Budget, Need, Report, Status, Task};
use crate::error::{Error, Obstacle};
use crate::space::{Extent, Request, Space, Spot, Units};

/// An elastic space moves this many times a request to make room for it,
const MOVED_PER_REQUESTED: usize = 16;
/// or this many bytes if that is more, before it grows instead.
const LEAST_WORTH_MOVING: usize = 1 << 20;

impl Placement {
    /// A prepared spot for a wish of some length.
    #[inline]
    pub(super) fn find_room(&mut self, mover: &mut impl Mover, wish: Wish) -> Result<Spot, Error> {
        let request = wish.request;
        self.keep_to_limit(request.len, wish.size)?;
        let space = &mut self.ledger.space;
        let mut found = space.find(request);
        if let Some(spot) = found
            && spot.follows_reservation()
            && self.defrag.return_headroom(space, spot)
        {
            found = space.find(request);
        }
        let spot = match found {
            Some(spot) => spot,
            None => self.make_room_for(mover, Need::Range(request), wish.size, |space| {
                space.find_anywhere(request)
            })?,
        };
        self.defrag.note_request(request.padded_len());
        self.prepare(mover, Extent::at(spot.start, request.len))?;
        Ok(spot)
    }

    /// The space's end keeps the blocks to the limit, except while they are on their way below it.
    #[inline]
    pub(super) fn keep_to_limit(&mut self, more: Units, size: usize) -> Result<(), Error> {
        if self.ledger.space.bounds().end > self.top.limit() && more > self.available() {
            return Err(self.refuse_for_size(size));
        }
        Ok(())
    }

    #[inline]
    pub(super) fn prepare(&mut self, mover: &mut impl Mover, range: Extent) -> Result<(), Error> {
        mover.prepare(range).map_err(|error| self.refuse(error))
    }

    /// Tries `find` after each thing that may help: growing, releasing the parked blocks, giving
    /// up a copy in pieces, and moving other blocks. `size` is what the user asked for.
    #[cold]
    pub(super) fn make_room_for<T>(
        &mut self,
        mover: &mut impl Mover,
        need: Need,
        size: usize,
        find: impl Fn(&Space) -> Option<T>,
    ) -> Result<T, Error> {
        if more_for(need, &self.ledger.space) > self.available() {
            return Err(self.refuse_for_size(size));
        }
        let request = need.request(&self.ledger.space);
        self.defrag.note_request(request.padded_len());
        if self.top.can_rise(&self.ledger.space)
            && let Some(found) = self.stretch_for(mover, need, &find)
        {
            return Ok(found);
        }
        self.ledger.release_all_parked();
        let space = &mut self.ledger.space;
        if find(space).is_some() || need.is_met_by_cancelling(space) {
            self.defrag.note_miss(space);
        } else {
            self.run(mover, Task::Allocate(need), self.alloc_budget);
        }
        self.find_or_cancel(need, &find)
            .ok_or_else(|| self.refuse_as_fragmented(mover, need, size))
    }

    fn refuse_as_fragmented(&mut self, mover: &mut impl Mover, need: Need, size: usize) -> Error {
        self.defrag.remember(need);
        let (table, space) = (&self.ledger.table, &mut self.ledger.space);
        let cause = self.defrag.explain(space, &mut Site { table, mover }, need);
        self.refuse(Error::Fragmented {
            requested: size,
            free: self.granule.size(self.ledger.space.free()),
            largest_free: self.granule.size(self.ledger.survey().largest_free),
            obstacle: cause.map(|cause| self.obstacle(cause)),
        })
    }

    /// An elastic space grows to its slack, then moves a little, and then grows as far as it must.
    fn stretch_for<T>(
        &mut self,
        mover: &mut impl Mover,
        need: Need,
        find: &impl Fn(&Space) -> Option<T>,
    ) -> Option<T> {
        let space = &mut self.ledger.space;
        let (request, more) = (need.request(space), more_for(need, space));
        if self.top.rise_for(space, more)
            && let Some(found) = find(space)
        {
            return Some(found);
        }
        self.ledger.release_all_parked();
        if let Some(found) = find(&self.ledger.space) {
            return Some(found);
        }
        if self.top.could_hold(&self.ledger.space, request) {
            let worth_moving = request.len.bytes().saturating_mul(MOVED_PER_REQUESTED);
            let worth_moving = Budget::bytes(worth_moving.max(LEAST_WORTH_MOVING));
            self.defrag.note_miss(&mut self.ledger.space);
            self.run(
                mover,
                Task::Allocate(need),
                self.alloc_budget.and(worth_moving),
            );
            self.defrag.forget_need(&mut self.ledger.space, need);
        }
        find(&self.ledger.space).or_else(|| {
            self.top.rise_to_fit(&mut self.ledger.space, request);
            find(&self.ledger.space)
        })
    }

    fn find_or_cancel<T>(&mut self, need: Need, find: &impl Fn(&Space) -> Option<T>) -> Option<T> {
        let space = &mut self.ledger.space;
        find(space).or_else(|| {
            need.is_met_by_cancelling(space)
                .then(|| self.defrag.cancel_copy(space))?;
            find(space)
        })
    }

    /// Whether an O(1) search finds a hole for `request`, or the top can rise to make one.
    pub(crate) fn has_room_for(&self, request: Request) -> bool {
        let space = &self.ledger.space;
        space.find(request).is_some() || self.is_elastic() && self.top.could_hold(space, request)
    }

    /// Works towards a free range for `request`, ahead of its allocation.
    pub(crate) fn make_room(
        &mut self,
        mover: &mut impl Mover,
        request: Request,
        budget: Budget,
    ) -> Report {
        if request.len == Units::ZERO {
            return Report::idle(Status::Done);
        }
        if request.len > self.available() {
            return Report::blocked(Obstacle::Capacity);
        }
        let space = &mut self.ledger.space;
        if self.top.can_rise(space) && space.find(request).is_none() {
            self.top.rise_for(space, request.len);
            if space.find(request).is_none() {
                self.top.rise_to_fit(space, request);
            }
        }
        self.run(mover, Task::MakeRoom(Need::Range(request)), budget)
    }
}

/// What meeting the need adds to the used units.
fn more_for(need: Need, space: &Space) -> Units {
    let had = need.growing().map_or(Units::ZERO, |id| space[id].len());
    need.request(space).len.saturating_sub(had)
}

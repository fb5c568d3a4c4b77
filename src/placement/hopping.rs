//! A placement's calls for memory in which no block may slide, and in which a range that a block has
//! left may have to stay as it is for some ticks.
//!
//! It stands beside the placement, so that a heap pays nothing for it. Whoever has one must send
//! every allocation, resize, free and tick through it.

use super::blocks::Wish;
use super::ghosts::GhostQueue;
use super::mover::{Mover, Site};
use super::parked::{LONGEST_PARKED, ShortLen};
use super::resize::Destination;
use super::slot::{Label, SlotIndex};
use super::state::Placement;
use super::table::Key;
use super::transfer::Transfer;
use crate::defrag::{
    Budget, Errand, Goal, Hopper, Meter, Need, Paused, Report, Status, Step, Task, clear_of_ghosts,
};
use crate::error::{Error, Obstacle};
use crate::space::{BlockId, Broken, Extent, Offset, Request, Role, Spot, Units};

/// The table has a slot for a ghost beside each one for a block, and at least this many.
const LEAST_GHOST_SLOTS: usize = 1 << 14;

pub(crate) struct Hopping {
    hopper: Hopper,
    ghosts: GhostQueue,
    blocks: usize,
    max_blocks: usize,
    /// The most that the blocks have taken, without the ghosts.
    peak_used: Units,
}

impl Hopping {
    /// A ghost stays for `frames` ticks.
    pub(crate) const fn new(goal: Goal, frames: u32, max_blocks: usize) -> Self {
        Self {
            hopper: Hopper::new(goal),
            ghosts: GhostQueue::new(frames),
            blocks: 0,
            max_blocks,
            peak_used: Units::ZERO,
        }
    }

    /// What the placement's table must have beyond `max_blocks`.
    pub(crate) fn ghost_slots(&self) -> usize {
        match self.frames() {
            0 => 0,
            _ => self.max_blocks.max(LEAST_GHOST_SLOTS),
        }
    }

    #[inline]
    pub(crate) fn frames(&self) -> u32 {
        self.ghosts.lifetime()
    }

    pub(crate) fn blocks(&self) -> usize {
        self.blocks
    }

    pub(crate) fn ghost_units(&self) -> Units {
        self.ghosts.units()
    }

    pub(crate) fn peak_used(&self) -> Units {
        self.peak_used
    }

    /// Must come before a free or a resize, which cannot fail halfway.
    #[inline]
    pub(crate) fn reserve_ghost(&mut self) -> Result<(), Error> {
        self.ghosts.reserve_one()
    }

    pub(crate) fn note_unpin(&mut self) {
        self.hopper.note_change();
    }

    pub(crate) fn check(&self, placement: &Placement) -> Result<(), Broken> {
        let ledger = &placement.ledger;
        (self.ghosts.is_consistent(ledger) && self.blocks + self.ghosts.len() == ledger.len())
            .then_some(())
            .ok_or("the ranges in flight are miscounted")
    }

    /// As [`Placement::unpark`].
    #[inline]
    pub(crate) fn unpark(
        &mut self,
        placement: &mut Placement,
        len: ShortLen,
        label: Label,
    ) -> Option<Key> {
        (self.blocks < self.max_blocks).then_some(())?;
        let (key, _) = placement.unpark(len, label)?;
        self.blocks += 1;
        self.note_request(placement, Request::unaligned(len.units()));
        Some(key)
    }

    /// Puts a block of some length in a hole, if that is all it takes.
    #[inline(always)]
    pub(crate) fn allocate_in_hole(
        &mut self,
        placement: &mut Placement,
        request: Request,
        label: Label,
    ) -> Option<Key> {
        (self.blocks < self.max_blocks).then_some(())?;
        let ledger = &mut placement.ledger;
        ledger.ready_slot()?;
        let (space, ghosts) = (&ledger.space, self.ghosts.among(&ledger.table));
        let spot = clear_of_ghosts(space, &ghosts, space.find(request)?, request);
        let key = ledger.insert(request, spot, Units::ZERO, label);
        self.blocks += 1;
        self.note_request(placement, request);
        Some(key)
    }

    /// Frees a live block of the length `len` that is not special.
    #[inline]
    pub(crate) fn free_ordinary(&mut self, placement: &mut Placement, key: Key, len: Units) {
        self.blocks -= 1;
        self.hopper.note_change();
        if self.frames() == 0 {
            return placement.free_ordinary(key, ShortLen::new(len, LONGEST_PARKED));
        }
        placement.relabel(key, GhostQueue::label());
        self.ghosts.push(key, len);
    }

    pub(crate) fn allocate(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        wish: Wish,
    ) -> Result<Key, Error> {
        if self.blocks == self.max_blocks {
            let max_blocks = self.max_blocks;
            return Err(placement.refuse(Error::TooManyBlocks { max_blocks }));
        }
        let (request, label) = (wish.request, wish.label);
        if let Some(len) = ShortLen::serving(request)
            && let Some(key) = self.unpark(placement, len, label)
        {
            return Ok(key);
        }
        self.reserve_slot(placement, wish)?;
        let key = if request.len == Units::ZERO {
            placement.allocate(mover, wish)?.0
        } else {
            let spot = self.find_room(placement, mover, wish)?;
            placement.ledger.insert(request, spot, wish.lead, label)
        };
        self.blocks += 1;
        self.note_request(placement, request);
        Ok(key)
    }

    /// Frees a live block that holds no pin.
    #[inline]
    pub(crate) fn free(&mut self, placement: &mut Placement, key: Key) {
        self.blocks -= 1;
        self.hopper.note_change();
        let len = placement.ledger.record(key).len();
        if self.frames() == 0 || len == Units::ZERO {
            return placement.free(key);
        }
        if placement.ledger.slot(key).is_special() {
            (placement.defrag).forget(&mut placement.ledger.space, key.id());
        }
        placement.relabel(key, GhostQueue::label());
        self.ghosts.push(key, len);
    }

    /// The block keeps its start if it can grow upward, and else goes to a free range of its whole
    /// new length. `wish` has the block's own alignment, and the whole size.
    pub(crate) fn resize(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        key: Key,
        wish: Wish,
    ) -> Result<(), Error> {
        let (id, request) = (key.id(), wish.request);
        let record = *placement.ledger.record(key);
        if record.pins > 0 {
            return Err(Error::Pinned);
        }
        let stays = |placement: &Placement| {
            let room = || placement.ledger.space.hole_after(id).end - record.start;
            record.role == Role::Placed && request.len <= room()
        };
        if !stays(placement) {
            placement.ledger.release_all_parked();
        }
        if self.frames() > 0 && !(stays(placement) && request.len >= record.len()) {
            self.reserve_slot(placement, wish)?;
        }
        let destination = match request.len {
            Units::ZERO => None,
            _ if stays(placement) => Some(Destination::InPlace(record.start)),
            _ => {
                let spot = self.find_room(placement, mover, wish);
                let spot = spot.map_err(|error| self.explain_growth(placement, key, wish, error));
                Some(Destination::Elsewhere(spot?))
            }
        };

        // Making room may have moved the block. Below it may lie the range for its copy in pieces,
        // which ends here.
        let record = *placement.ledger.record(key);
        let owners = [id, record.prev, placement.ledger.space[record.prev].prev];
        placement.resize_to(mover, key, wish, Units::MAX, destination);
        let space = &placement.ledger.space;
        if let Some(left) = record.extent().outside(space[id].extent()).next() {
            let is_owner = |&owner: &BlockId| {
                let is_linked = matches!(space[owner].role, Role::Placed | Role::Idle);
                (is_linked || owner == BlockId::EDGE) && space.hole_after(owner).overlaps(left)
            };
            let owner = owners.into_iter().find(is_owner);
            let (owner, start) = (owner.expect("the range is free"), left.start);
            self.add_ghost(placement, Spot { owner, start }, left.len());
        }
        self.note_request(placement, request);
        Ok(())
    }

    /// Lets go of the ghosts whose frames have ended, and does the work of one frame.
    pub(crate) fn tick(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        budget: Budget,
    ) -> Report {
        self.ghosts.begin_tick();
        while let Some((key, len)) = self.ghosts.pop_due() {
            match placement.ledger.slot(key).is_special() {
                true => placement.free(key),
                false => placement.free_ordinary(key, ShortLen::new(len, LONGEST_PARKED)),
            }
        }
        let ledger = &placement.ledger;
        if (self.hopper).begin_tick(&ledger.space, &self.ghosts.among(&ledger.table)) {
            return Report::idle(Status::Done);
        }
        self.run(placement, mover, Errand::Tick, Task::Tick, budget)
    }

    pub(crate) fn make_room(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        request: Request,
        budget: Budget,
    ) -> Report {
        let space = &placement.ledger.space;
        if request.len > space.free() + self.ghosts.units() {
            return Report::blocked(Obstacle::Capacity);
        } else if request.len == Units::ZERO {
            return Report::idle(Status::Done);
        }
        let task = Task::MakeRoom(Need::Range(request));
        self.run(placement, mover, Errand::MakeRoom(request), task, budget)
    }

    pub(crate) fn compact(&mut self, placement: &mut Placement, mover: &mut impl Mover) -> Report {
        self.run(
            placement,
            mover,
            Errand::Pack,
            Task::Pack,
            Budget::UNLIMITED,
        )
    }

    /// As [`Placement::transfer`]. If the space shrinks, its ghosts stay behind in the old memory.
    pub(crate) fn transfer(&mut self, placement: &mut Placement, plan: &[Transfer], end: Offset) {
        if end < placement.ledger.space.bounds().end {
            while let Some((key, _)) = self.ghosts.pop() {
                placement.free(key);
            }
        }
        self.hopper.start_afresh(&mut placement.ledger.space);
        placement.transfer(plan, end);
    }

    #[inline]
    fn note_request(&mut self, placement: &Placement, request: Request) {
        self.hopper.note_request(request);
        let used = placement.ledger.space.used() - self.ghosts.units();
        self.peak_used = self.peak_used.max(used);
    }

    #[inline]
    fn reserve_slot(&self, placement: &mut Placement, wish: Wish) -> Result<(), Error> {
        placement.reserve_slot().map_err(|error| match error {
            Error::TooManyBlocks { .. } => self.in_flight(placement, wish),
            error => error,
        })
    }

    /// A slot was reserved.
    fn add_ghost(&mut self, placement: &mut Placement, spot: Spot, len: Units) {
        if self.frames() > 0 {
            let (request, label) = (Request::unaligned(len), GhostQueue::label());
            let key = placement.ledger.insert(request, spot, Units::ZERO, label);
            self.ghosts.push(key, len);
        }
    }

    #[inline]
    fn find_room(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        wish: Wish,
    ) -> Result<Spot, Error> {
        let spot = match placement.ledger.space.find(wish.request) {
            Some(spot) => spot,
            None => self.make_room_for(placement, mover, wish)?,
        };
        let ghosts = self.ghosts.among(&placement.ledger.table);
        let space = &placement.ledger.space;
        Ok(clear_of_ghosts(space, &ghosts, spot, wish.request))
    }

    #[cold]
    fn make_room_for(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        wish: Wish,
    ) -> Result<Spot, Error> {
        let (request, need) = (wish.request, Need::Range(wish.request));
        let find = |placement: &mut Placement| {
            let space = &mut placement.ledger.space;
            space.find_anywhere(request).or_else(|| {
                (need.is_met_by_cancelling(space)).then(|| placement.defrag.cancel_copy(space))?;
                space.find_anywhere(request)
            })
        };
        let free = placement.available() + self.ghosts.units();
        if request.len > free {
            let free = placement.granule.size(free);
            return Err(placement.refuse(Error::out_of_memory(wish.size, free)));
        }
        placement.ledger.release_all_parked();
        if let Some(spot) = find(placement) {
            return Ok(spot);
        }
        self.hopper.remember(request);
        // With frames in flight, no move could make room for this call.
        if self.frames() == 0 {
            let (errand, task) = (Errand::MakeRoom(request), Task::Allocate(need));
            self.run(placement, mover, errand, task, placement.alloc_budget);
            if let Some(spot) = find(placement) {
                return Ok(spot);
            }
        }
        let mut future = self.ghosts.future_ranges(&placement.ledger);
        let is_in_flight =
            request.len > placement.available() || future.any(|range| range.fit(request).is_some());
        drop(future);
        let granule = placement.granule;
        let error = match is_in_flight {
            true => self.in_flight(placement, wish),
            false => Error::Fragmented {
                requested: wish.size,
                free: granule.size(placement.available()),
                largest_free: granule.size(placement.ledger.survey().largest_free),
                obstacle: (self.hopper.explain(&placement.ledger.space, request))
                    .map(|cause| placement.obstacle(cause)),
            },
        };
        Err(placement.refuse(error))
    }

    /// A block that could grow into the ghosts above it has only to wait.
    fn explain_growth(&self, placement: &Placement, key: Key, wish: Wish, error: Error) -> Error {
        let (ledger, record) = (&placement.ledger, placement.ledger.record(key));
        let is_room = |range: Extent| {
            range.start == record.end && range.end - record.start >= wish.request.len
        };
        match record.role == Role::Placed && self.ghosts.future_ranges(ledger).any(is_room) {
            true => self.in_flight(placement, wish),
            false => error,
        }
    }

    #[cold]
    fn in_flight(&self, placement: &Placement, wish: Wish) -> Error {
        Error::InFlight {
            requested: wish.size,
            in_flight: placement.granule.size(self.ghosts.units()),
            frames: self.frames(),
        }
    }

    fn run<M: Mover>(
        &mut self,
        placement: &mut Placement,
        mover: &mut M,
        errand: Errand,
        task: Task,
        budget: Budget,
    ) -> Report {
        placement.run_in_slices(mover, task, budget, |placement, mover, meter| {
            placement.release_parked(meter)?;
            self.hopper.look_again(&mut placement.ledger.space);
            let outcome = self.run_slice(placement, mover, errand, meter);
            self.hopper.look_away(&placement.ledger.space);
            outcome
        })
    }

    fn run_slice(
        &mut self,
        placement: &mut Placement,
        mover: &mut impl Mover,
        errand: Errand,
        meter: &mut Meter,
    ) -> Paused<Status> {
        loop {
            // Half of the ghosts' slots are kept for the blocks that the user frees.
            let lacks_slot = self.frames() > 0
                && (self.ghosts.len() >= self.ghost_slots() / 2
                    || self.reserve_ghost().is_err()
                    || placement.ledger.reserve_slot().is_err());
            // A hop cannot balk, so the mover gets its memory first.
            if lacks_slot || mover.prepare(Extent::EMPTY).is_err() {
                return Ok(Status::InProgress);
            }
            let (table, space) = (&placement.ledger.table, &mut placement.ledger.space);
            let mut moves = placement.defrag.take_move_list();
            let planner = (&mut self.hopper, &self.ghosts.among(table));
            let site = &mut Site { table, mover };
            let step = (placement.defrag).plan_hop(planner, space, site, meter, errand, &mut moves);
            if let Some(id) = placement.defrag.copying() {
                placement.ledger.table.set_special(SlotIndex::of(id), true);
            }
            placement.carry_out(mover, &moves);
            placement.defrag.return_move_list(moves);
            match step? {
                Step::Left { spot, len } => self.add_ghost(placement, spot, len),
                Step::End(status) => return Ok(status),
            }
        }
    }
}

//! What a placement is made of, and its figures.

use super::top::{Slack, Top};
use crate::defrag::{Budget, Goal, Moves, Planner, Totals};
use crate::error::Error;
use crate::space::{Extent, Generations, Granule, Offset, Space, SpaceSettings, Table, Units};

pub(crate) struct Settings {
    /// Every offset that a block could take.
    pub(crate) extent: Extent,
    /// The most that a [`transfer`](Placement::transfer) can make of that.
    pub(crate) most_units: Units,
    /// How much of it the blocks may take for now.
    pub(crate) limit: Units,
    /// If set, the space is elastic: it keeps only this much beyond its blocks.
    pub(crate) slack: Option<Slack>,
    /// Where the slots of empty blocks point.
    pub(crate) nowhere: Offset,
    /// The measure of sizes, budgets, reports and errors.
    pub(crate) granule: Granule,
    pub(crate) max_blocks: usize,
    pub(crate) generations: Generations,
    pub(crate) frames_in_flight: u32,
    pub(crate) moves: Moves,
    pub(crate) goal: Goal,
    pub(crate) alloc_budget: Budget,
}

pub(crate) struct Placement {
    pub(super) space: Space,
    pub(super) planner: Planner,
    pub(super) top: Top,
    pub(super) nowhere: Offset,
    pub(super) alloc_budget: Budget,
    pub(super) refusals: u64,
    /// Those of the pinned end alone.
    pub(super) pinned_refusals: u64,
}

impl Placement {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Error> {
        let top = Top::new(settings.extent, settings.limit, settings.slack);
        let mut placement = Self {
            space: Space::new(&SpaceSettings {
                bounds: Extent {
                    end: top.soft(),
                    ..settings.extent
                },
                end_of_memory: settings.extent.end,
                most_units: settings.most_units,
                max_blocks: settings.max_blocks,
                generations: settings.generations,
                granule: settings.granule,
                frames_in_flight: settings.frames_in_flight,
            })?,
            planner: Planner::new(settings.goal, settings.moves),
            top,
            nowhere: settings.nowhere,
            alloc_budget: Budget::ZERO,
            refusals: 0,
            pinned_refusals: 0,
        };
        placement.set_alloc_budget(settings.alloc_budget);
        Ok(placement)
    }

    #[inline]
    pub(crate) fn space(&self) -> &Space {
        &self.space
    }

    #[inline]
    pub(crate) fn table(&self) -> &Table {
        self.space.table()
    }

    pub(crate) fn goal(&self) -> Goal {
        self.planner.goal()
    }

    pub(crate) fn moves(&self) -> Moves {
        self.planner.moves()
    }

    pub(crate) fn alloc_budget(&self) -> Budget {
        self.alloc_budget
    }

    /// With frames in flight, no move could make room within the call, so the budget stays at zero.
    pub(crate) fn set_alloc_budget(&mut self, budget: Budget) {
        if self.space.frames_in_flight() == 0 {
            self.alloc_budget = budget;
            self.planner
                .set_alloc_budget(budget, self.space.table().granule());
        }
    }

    pub(crate) fn totals(&self) -> Totals {
        self.planner.totals
    }

    pub(crate) fn refusals(&self) -> u64 {
        self.refusals
    }

    pub(crate) fn pinned_refusals(&self) -> u64 {
        self.pinned_refusals
    }

    pub(crate) fn is_elastic(&self) -> bool {
        self.top.is_elastic()
    }

    /// The most that the blocks may take.
    pub(crate) fn limit(&self) -> Units {
        self.top.limit() - self.space.bounds().start
    }

    /// What the limit leaves, once the frames in flight have ended.
    pub(crate) fn available(&self) -> Units {
        self.limit().saturating_sub(self.space.used())
    }

    /// In the granule's measure.
    pub(super) fn size_of(&self, len: Units) -> usize {
        self.table().granule().size(len)
    }

    /// Counts a refusal for want of room or of a slot.
    #[cold]
    pub(crate) fn refuse(&mut self, error: Error) -> Error {
        self.refusals += 1;
        error
    }

    /// Refuses a request of `size`, in the granule's measure, whose units are not free.
    #[cold]
    pub(crate) fn refuse_for_size(&mut self, size: usize) -> Error {
        let error = Error::out_of_memory(size, self.size_of(self.available()));
        self.refuse(match self.top.is_limited() {
            true => error.sized_by("the limit"),
            false => error,
        })
    }
}

//! What a placement is made of, and its figures.

use super::ledger::Ledger;
use super::table::Versions;
use super::top::{Slack, Top};
use crate::defrag::{Budget, Defragmenter, Goal};
use crate::error::Error;
use crate::mirror::mirror;
use crate::space::{Extent, Granule, Offset, Units};

pub(crate) struct Settings {
    /// Every offset that a block could take.
    pub(crate) extent: Extent,
    /// How much of that they may take for now.
    pub(crate) limit: Units,
    /// If set, the space is elastic: it keeps only this much beyond its blocks.
    pub(crate) slack: Option<Slack>,
    /// Where the slots of empty blocks point.
    pub(crate) nowhere: Offset,
    /// The measure of budgets, reports and errors.
    pub(crate) granule: Granule,
    pub(crate) max_blocks: usize,
    pub(crate) versions: Versions,
    pub(crate) goal: Goal,
    pub(crate) alloc_budget: Budget,
}

/// What has happened since the placement was built.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    /// In the granule's measure.
    pub(crate) size_moved: u64,
    pub(crate) blocks_moved: u64,
    pub(crate) refusals: u64,
}

pub(crate) struct Placement {
    pub(super) ledger: Ledger,
    pub(super) defrag: Defragmenter,
    pub(super) top: Top,
    pub(super) nowhere: Offset,
    pub(super) granule: Granule,
    pub(super) alloc_budget: Budget,
    pub(super) totals: Totals,
}

mirror!(Placement {
    mirror: ledger, defrag;
    clone: top, nowhere, granule, alloc_budget, totals;
});

impl Placement {
    pub(crate) fn new(settings: Settings) -> Result<Self, Error> {
        let top = Top::new(settings.extent, settings.limit, settings.slack);
        let bounds = Extent {
            end: top.soft(),
            ..settings.extent
        };
        let mut defrag = Defragmenter::new(settings.goal, settings.granule)?;
        defrag.set_alloc_budget(settings.alloc_budget);
        Ok(Self {
            ledger: Ledger::new(bounds, settings.max_blocks, settings.versions)?,
            defrag,
            top,
            nowhere: settings.nowhere,
            granule: settings.granule,
            alloc_budget: settings.alloc_budget,
            totals: Totals::default(),
        })
    }

    #[inline]
    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn goal(&self) -> Goal {
        self.defrag.goal()
    }

    pub(crate) fn alloc_budget(&self) -> Budget {
        self.alloc_budget
    }

    pub(crate) fn set_alloc_budget(&mut self, budget: Budget) {
        self.alloc_budget = budget;
        self.defrag.set_alloc_budget(budget);
    }

    pub(crate) fn set_copy_in_pieces(&mut self, is_allowed: bool) {
        self.defrag.set_copy_in_pieces(is_allowed);
    }

    pub(crate) fn totals(&self) -> Totals {
        self.totals
    }

    pub(crate) fn is_elastic(&self) -> bool {
        self.top.is_elastic()
    }

    /// The most that the blocks may take.
    pub(crate) fn limit(&self) -> Units {
        self.top.limit() - self.ledger.space.bounds().start
    }

    /// What the limit leaves.
    pub(crate) fn available(&self) -> Units {
        self.limit().saturating_sub(self.ledger.space.used())
    }

    /// What is reserved for records.
    pub(crate) fn reserved_bytes(&self) -> usize {
        let Ledger { table, space, .. } = &self.ledger;
        table.reserved_bytes() + space.reserved_bytes() + Defragmenter::RESERVED_BYTES
    }

    /// How much of that takes memory.
    pub(crate) fn footprint_bytes(&self) -> usize {
        let Ledger { table, space, .. } = &self.ledger;
        table.footprint_bytes() + space.footprint_bytes() + Defragmenter::RESERVED_BYTES
    }

    /// Counts a refusal for want of room or of a slot.
    #[cold]
    pub(crate) fn refuse(&mut self, error: Error) -> Error {
        self.totals.refusals += 1;
        error
    }

    /// Refuses a request of `size`, in the granule's measure, whose units are not free.
    #[cold]
    pub(crate) fn refuse_for_size(&mut self, size: usize) -> Error {
        let error = Error::out_of_memory(size, self.granule.size(self.available()));
        self.refuse(match self.top.is_limited() {
            true => error.sized_by("the limit"),
            false => error,
        })
    }
}

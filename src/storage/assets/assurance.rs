//! Sees to it that no asset is evicted for a load that then fails.
//!
//! A need that fits a stretch between two walls can always be met, by evicting and sliding there. So
//! moves that may fail are kept too short to fill that stretch. Any other need takes moves around the
//! walls, and those are rehearsed before the first eviction.

#![forbid(unsafe_code)]

use super::order::Slot;
use super::room::{Draft, Need, Room};
use crate::defrag::Budget;
use crate::error::Error;
use crate::heap::{Caching, Means};

impl Room<'_, '_> {
    pub(super) fn means(&self) -> Means {
        Means {
            alloc_budget: self.ledger.alloc_budget,
            tick_reach: self.ledger.ticks.reach,
            begins_with_tick: false,
        }
    }

    /// For a need that fits a stretch. Walls or alignment may keep the free bytes apart, so it evicts
    /// in order until the moves are sure to join enough of them.
    pub(super) fn evict_until_moves_serve(&mut self, need: Need, means: Means) {
        let mut more = need.layout.size() / 16 + 1;
        while !self.has_room(need) && !self.would_meet(need, &[], means) {
            if self.fits_by_sliding(need, sure_reach(means)) {
                return self.slide_for(need);
            } else if !self.evict_towards(need, self.heap.free_bytes().saturating_add(more)) {
                return;
            }
            more = more.saturating_mul(2);
        }
    }

    /// For a need that fits no stretch. It evicts the first few assets in the order if the moves then
    /// meet the need, and else none. Returns whether they do.
    pub(super) fn evict_as_rehearsed(&mut self, need: Need, means: Means) -> bool {
        let idle = self.ledger.order.idle_blocks();
        if !self.would_meet(need, &idle, means) {
            return false;
        }
        let (mut fewest, mut enough) = (0, idle.len());
        while fewest < enough {
            let middle = fewest.midpoint(enough);
            match self.would_meet(need, &idle[..middle], means) {
                true => enough = middle,
                false => fewest = middle + 1,
            }
        }
        for &block in &idle[..enough] {
            self.evict(Slot::of(block));
        }
        self.ledger.ticks.awaited = None;
        true
    }

    /// Frees the bytes for a load to come, unless that would be in vain with ticks of this reach.
    /// Returns whether it would not.
    pub(super) fn evict_ahead(&mut self, need: Need, tick_reach: usize) -> bool {
        let means = Means {
            tick_reach,
            begins_with_tick: true,
            ..self.means()
        };
        if !self.has_enough_idle(need) {
            return false;
        } else if !self.fits_a_stretch(need, sure_reach(means)) {
            return self.evict_as_rehearsed(need, means);
        }
        self.evict_while(need.layout.size(), |room| room.lacks(need));
        self.evict_until_moves_serve(need, means);
        true
    }

    pub(super) fn could_be_met_by_longer_ticks(&mut self, need: Need) -> bool {
        let means = Means {
            tick_reach: self.heap.reach(Budget::UNLIMITED),
            ..self.means()
        };
        self.fits_a_stretch(need, usize::MAX) || {
            let idle = self.ledger.order.idle_blocks();
            self.would_meet(need, &idle, means)
        }
    }

    /// A try that moves at most `allowance`, and too little to fill the stretch that the need fits.
    pub(super) fn attempt_within(
        &mut self,
        need: Need,
        allowance: usize,
    ) -> Result<Option<Draft>, Error> {
        let alloc_budget = self.ledger.alloc_budget;
        let allowance = match self.has_room(need) || alloc_budget == Budget::ZERO {
            true => 0,
            // A block that comes in may take as much again in padding.
            false => self.margin(need, sure_reach(self.means()), allowance.saturating_mul(2)) / 2,
        };
        self.attempt(need, alloc_budget.and(Budget::bytes(allowance)))
    }
}

/// The longest block that is sure to slide. A load on a budget may leave its job to the ticks.
pub(super) fn sure_reach(means: Means) -> usize {
    match means.alloc_budget == Budget::UNLIMITED {
        true => usize::MAX,
        false => means.tick_reach,
    }
}

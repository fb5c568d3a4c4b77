//! Asks the heap for a range that evictions and slides can clear, and clears it.
//!
//! An asset is evicted only once such a range is known, so that none goes for a load that then fails.

#![forbid(unsafe_code)]

use super::locked::{LoadRequest, LockedCache};
use crate::defrag;
use crate::fallible::try_collect;
use crate::placement::{Clearance, Effort, RangePlan, Survey};
use crate::space::{Extent, Flags, Key, Units};

/// To lose the asset that is next to go is as bad as to move it so many times.
const MOVES_PER_EVICTION: f64 = 4.0;
/// A search for the cheapest range starts from so many of the assets that are next to go.
const SEEDS: usize = 8;
/// So many held assets are tried, as the one that moves out of a range.
const EVACUEES: usize = 8;

/// What may be done to clear a range.
#[derive(Clone, Copy)]
pub(super) struct ClearingRules {
    /// The longest block that may slide.
    pub(super) longest_move: Units,
    pub(super) may_evict: bool,
}

/// What a search finds if it counts on every guard to end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GuardSurvey {
    NoRange,
    /// It found a range, and met a guard.
    Guarded,
    Clear,
}

impl LockedCache<'_, '_> {
    /// Whether there is a range for the request.
    pub(super) fn survey(
        &mut self,
        request: LoadRequest,
        rules: ClearingRules,
        effort: Effort,
    ) -> Survey {
        self.heap.planning().open_all_room();
        let range = self.range_for(request);
        let survey = self.search(range, effort, |cache, key, len| {
            cache.clearance(range, rules, key, len)
        });
        if matches!(survey, Survey::Absent)
            && self.may_move_all()
            && self.heap.placement().is_copying()
        {
            self.heap.planning().cancel_copy();
            return self.survey(request, rules, effort);
        }
        survey
    }

    /// Whether there would be a range if the blocks that have a guard now had none.
    pub(super) fn survey_past_guards(
        &mut self,
        request: LoadRequest,
        longest_move: Units,
    ) -> GuardSurvey {
        self.heap.planning().open_all_room();
        let (range, retired, mut has_guards) =
            (self.range_for(request), self.common.retired(), false);
        let survey = self.search(range, Effort::First, |cache, key, extent| {
            has_guards |= cache.heap.is_guarded(key);
            match retired.contains(&key.handle()) {
                true => Clearance::Goes(0),
                false => cache.clearance_unguarded(
                    range,
                    ClearingRules {
                        longest_move,
                        may_evict: true,
                    },
                    key,
                    extent,
                ),
            }
        });
        match survey.plan() {
            None => GuardSurvey::NoRange,
            Some(_) if has_guards => GuardSurvey::Guarded,
            Some(_) => GuardSurvey::Clear,
        }
    }

    /// Evicts the idle assets in the range, and slides the others.
    pub(super) fn clear(&mut self, request: LoadRequest, plan: RangePlan) {
        self.evict_all_in(plan, None);
        self.slide(request, plan);
    }

    /// A load on a budget leaves that to the ticks.
    pub(super) fn slide(&mut self, request: LoadRequest, plan: RangePlan) {
        if self.may_move_all() {
            let range = self.range_for(request);
            self.heap.planning().follow(range, plan, None);
        }
    }

    /// For a request that has no range, since blocks that stay cut the cache into short parts. If one held
    /// asset could move to another part, this makes room for both. Returns whether it did.
    pub(super) fn clear_by_evacuating(
        &mut self,
        request: LoadRequest,
        longest_move: Units,
    ) -> bool {
        let (range, rules) = (
            self.range_for(request),
            ClearingRules {
                longest_move,
                may_evict: true,
            },
        );
        let (mut evacuees, mut len) = ([Key::NULL; EVACUEES], 0);
        self.search(range, Effort::First, |cache, key, extent| {
            let clearance = cache.clearance(range, rules, key, extent);
            if matches!(clearance, Clearance::Slides) && len < EVACUEES && !evacuees.contains(&key)
            {
                (evacuees[len], len) = (key, len + 1);
            }
            clearance
        });
        let plans = evacuees[..len].iter().find_map(|&evacuee| {
            let first = self.search(range, Effort::Cheapest, |cache, key, extent| {
                match key == evacuee {
                    true => Clearance::Goes(0),
                    false => cache.clearance(range, rules, key, extent),
                }
            });
            let (first, own) = (
                first.plan()?,
                self.heap.placement().table().request(evacuee.index),
            );
            // It gets idle assets' room, so nothing there has to slide.
            let rules = ClearingRules {
                longest_move: Units::ZERO,
                ..rules
            };
            let second = self.search(
                defrag::RoomRequest::range(own),
                Effort::Cheapest,
                |cache, key, extent| match extent.overlaps(first.range()) {
                    true => Clearance::Stays,
                    false => cache.clearance(range, rules, key, extent),
                },
            );
            let second = second
                .plan()
                .filter(|second| !second.range().overlaps(first.range()))?;
            Some((evacuee, first, second))
        });
        let Some((evacuee, first, second)) = plans else {
            return false;
        };
        self.evict_all_in(first, Some(second));
        self.heap.planning().follow(range, first, Some(evacuee));
        true
    }

    fn evict_all_in(&mut self, plan: RangePlan, other: Option<RangePlan>) {
        let blocks = [plan]
            .into_iter()
            .chain(other)
            .flat_map(|plan| self.heap.placement().blocks_in(plan));
        let idle = blocks
            .map(|key| key.index)
            .filter(|&slot| self.ledger.order.is_idle(slot));
        for slot in try_collect(idle).unwrap_or_default() {
            self.evict(slot);
        }
    }

    fn search(
        &self,
        range: defrag::RoomRequest,
        effort: Effort,
        mut clearance: impl FnMut(&Self, Key, Extent) -> Clearance,
    ) -> Survey {
        let seeds = self
            .ledger
            .order
            .front()
            .take(if effort == Effort::Cheapest { SEEDS } else { 1 });
        let seeds = range
            .growing
            .into_iter()
            .chain(seeds.map(|(block, _)| Key::of(block)));
        (self.heap.placement()).survey(range.request, effort, seeds, |key, extent| {
            clearance(self, key, extent)
        })
    }

    fn clearance(
        &self,
        range: defrag::RoomRequest,
        rules: ClearingRules,
        key: Key,
        extent: Extent,
    ) -> Clearance {
        match self.heap.is_guarded(key) {
            true => Clearance::Stays,
            false => self.clearance_unguarded(range, rules, key, extent),
        }
    }

    fn clearance_unguarded(
        &self,
        range: defrag::RoomRequest,
        rules: ClearingRules,
        key: Key,
        extent: Extent,
    ) -> Clearance {
        let (order, slot) = (&self.ledger.order, key.index);
        if self
            .heap
            .placement()
            .table()
            .flags(key.index)
            .has(Flags::PINNED)
        {
            Clearance::Stays
        } else if Some(key) == range.growing {
            Clearance::Goes(0)
        } else if rules.may_evict && order.is_idle(slot) {
            Clearance::Goes(
                (MOVES_PER_EVICTION * order.worth(slot, self.common.clock.now())) as u32,
            )
        } else if extent.len() <= rules.longest_move {
            Clearance::Slides
        } else {
            Clearance::Stays
        }
    }
}

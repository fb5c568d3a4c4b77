//! When a load moves blocks, when it evicts, and when it does neither.
//!
//! - While the assets fit, a load moves what it must and evicts nothing.
//! - Before a load evicts, it finds a [range](super::ranges) that evicting would clear.
//! - A large cache that has had to evict keeps some bytes free, and bounds the moves of each load.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::locked::{LoadRequest, LockedCache, StagingBlock};
use super::ranges::{ClearingRules, GuardSurvey};
use super::unloading::Allowance;
use crate::defrag::{Budget, Report, Status};
use crate::error::Error;
use crate::heap::Heap;
use crate::placement::{Effort, RangePlan, Survey};
use crate::space::{Extent, Key, Units};

/// A load tries this many times to make its room by moves, and evicts a little more after each.
const ROUNDS: usize = 3;
/// Up to so many bytes in use, a load that has evicted takes only moves that are sure, whatever they cost.
const FEW_BYTES: usize = 64 << 10;
/// A growing staging block that is longer than one part in this many of the slack gets its room by evictions.
const LONG_STAGING_SHARE: usize = 8;
/// Once its user has freed one part in this many, a cache no longer counts as overflowing.
const RELIEF_SHARE: usize = 8;

/// Why a request was not met.
pub(super) enum Unmet {
    Refused(Error),
    /// Guards are in the way, and they may soon be gone.
    Guards,
}

impl From<Error> for Unmet {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// Loads.
impl LockedCache<'_, '_> {
    pub(super) fn meet(
        &mut self,
        request: LoadRequest,
        may_wait: bool,
    ) -> Result<StagingBlock, Unmet> {
        if self.has_room(request) || request.layout.align() > Heap::MAX_ALIGN {
            return Ok(self.ask(request, Budget::ZERO)?);
        }
        if self.lacks(request) {
            self.reclaim_spare_room(request);
        }
        let longest_move = self.longest_sure_move();
        if !self.lacks(request) && !self.keeps_slack() {
            match self.ask_in_earnest(request) {
                // Neither the load nor the ticks can get further, or they would start from nothing again.
                Err(Error::Fragmented { obstacle, .. })
                    if obstacle.is_some()
                        || self.may_move_all()
                        || request.growing.is_some() && self.ledger.has_overflowed =>
                {
                    self.retract(request, self.may_move_all());
                }
                outcome => return Ok(outcome?),
            }
            if may_wait
                && !self.ledger.has_overflowed
                && self.survey_past_guards(request, Units::MAX) == GuardSurvey::Guarded
            {
                return Err(Unmet::Guards);
            }
        }

        if self.evict_for(request, longest_move, 0) {
            if !self.may_move_all() {
                return Ok(self.ask_in_earnest(request)?);
            } else if let Some(staged) = self.attempt(request, Budget::UNLIMITED)? {
                return Ok(staged);
            }
        } else if self.may_move_all()
            && self.has_enough_idle(request)
            && self.clear_by_evacuating(request, longest_move)
        {
            self.evict_while(request.layout.size(), |cache| cache.lacks(request));
            if let Some(staged) = self.attempt(request, Budget::UNLIMITED)? {
                return Ok(staged);
            }
        }
        if may_wait && self.could_be_within_limit(request) {
            match self.survey_past_guards(request, longest_move) {
                GuardSurvey::Guarded => return Err(Unmet::Guards),
                // Guards take no lock, so one was in the way a moment ago.
                GuardSurvey::Clear if self.may_move_all() => return Err(Unmet::Guards),
                GuardSurvey::Clear | GuardSurvey::NoRange => {}
            }
        }
        if !self.may_move_all()
            && self.lacks(request)
            && self.could_evict_for(request, Units::MAX).is_some()
        {
            let size = request.layout.size();
            let free = self.heap.free_bytes().max(size);
            return Err(self.heap.planning().refuse_for_budget(size, free).into());
        }
        Ok(self.ask_in_earnest(request)?)
    }

    /// Gives a staging block up to `spare` bytes more than it needs, if they come at little cost.
    pub(super) fn meet_generously(
        &mut self,
        request: LoadRequest,
        spare: usize,
    ) -> Option<StagingBlock> {
        let left = self.heap.free_bytes().saturating_sub(self.growth(request));
        let spare = spare.min(if self.keeps_slack() {
            self.slack()
        } else {
            left / 2
        });
        let size = request.layout.size().checked_add(spare)?;
        let layout = Layout::from_size_align(size, request.layout.align()).ok()?;
        let request =
            (size > request.layout.size()).then_some(LoadRequest { layout, ..request })?;
        if self.keeps_slack()
            && !self.has_room(request)
            && !self.evict_for(request, Units::ZERO, spare)
        {
            return None;
        }
        let budget = if self.may_move_all() && !self.keeps_slack() {
            Budget::UNLIMITED
        } else {
            Budget::ZERO
        };
        self.attempt(request, budget).ok()?
    }

    pub(super) fn may_move_all(&self) -> bool {
        self.ledger.alloc_budget == Budget::UNLIMITED
    }

    /// The longest block that is sure to slide. A load on a budget leaves that to the ticks.
    fn longest_sure_move(&self) -> Units {
        if self.may_move_all() {
            Units::MAX
        } else {
            self.ledger.longest_tick_move
        }
    }

    /// The range that evicting, and sliding blocks of up to `longest_move`, would clear. It is empty where the
    /// bytes could be freed, and the blocks are too many to tell more.
    fn could_evict_for(&mut self, request: LoadRequest, longest_move: Units) -> Option<Extent> {
        let survey = self.survey(
            request,
            ClearingRules {
                longest_move,
                may_evict: true,
            },
            Effort::First,
        );
        let space = self.heap.placement().space();
        // A range within the limit shows that its bytes can be had.
        let is_proof = space.bounds().len() <= self.heap.placement().limit()
            && self.heap.placement().has_slot();
        match survey {
            Survey::Found(plan) if is_proof => Some(plan.range()),
            Survey::Absent => None,
            _ => self
                .has_enough_idle(request)
                .then(|| survey.plan().map_or(Extent::EMPTY, RangePlan::range)),
        }
    }

    /// Evicts and moves until the request is met, or until sliding blocks of up to `longest_move` would meet it. If no
    /// eviction can bring that about, it does nothing and returns `false`. So many bytes of the request are
    /// `spare`, and count as slack, since they may come back.
    fn evict_for(&mut self, request: LoadRequest, longest_move: Units, spare: usize) -> bool {
        let Some(range) = self.could_evict_for(request, longest_move) else {
            return false;
        };
        self.evict_while(request.layout.size(), |cache| cache.lacks(request));
        let slides_only = ClearingRules {
            longest_move,
            may_evict: false,
        };
        if self.keeps_slack() {
            self.evict_and_try_moves(request, range, spare);
        } else if self.may_move_all() && self.heap.used_bytes() > FEW_BYTES {
            self.try_moves(request, usize::MAX, range);
        }
        if self.has_room(request) {
            return true;
        }
        // A large cache would rather evict than slide, and so would a staging block that cannot wait for ticks.
        let prefers_evictions =
            self.keeps_slack() || request.growing.is_some() && !self.may_move_all();
        let first = if prefers_evictions {
            ClearingRules {
                longest_move: Units::ZERO,
                may_evict: true,
            }
        } else {
            slides_only
        };
        let ways = [
            first,
            slides_only,
            ClearingRules {
                longest_move,
                may_evict: true,
            },
        ];
        for rules in ways.into_iter().skip(usize::from(!prefers_evictions)) {
            match self.survey(request, rules, Effort::Cheapest).plan() {
                Some(plan) if rules.may_evict => self.clear(request, plan),
                Some(plan) => self.slide(request, plan),
                None => continue,
            }
            break;
        }
        true
    }

    /// All rounds together move at most twice the size, and twice the slack.
    fn evict_and_try_moves(&mut self, request: LoadRequest, spared: Extent, spare: usize) {
        let size = request.layout.size();
        let mut free = self
            .growth(request)
            .saturating_add(self.slack().saturating_sub(spare));
        // A staging block may grow many times, and each time could copy all that it holds.
        let is_costly_to_move =
            request.growing.is_some() && size > self.slack() / LONG_STAGING_SHARE;
        for _ in 0..if self.may_move_all() { ROUNDS } else { 1 } {
            let is_nearly_full = self.heap.free_bytes() < free.saturating_add(self.slack() / 2);
            if is_costly_to_move && is_nearly_full {
                return;
            }
            self.evict_towards(request, free);
            if self.has_room(request) {
                return;
            }
            self.try_moves(
                request,
                size.saturating_add(self.slack()) / ROUNDS * 2,
                spared,
            );
            free = self.heap.free_bytes() + self.slack() / 2 + size / 4;
        }
    }

    fn try_moves(&mut self, request: LoadRequest, bytes: usize, spared: Extent) {
        let (range, budget) = (
            self.range_for(request),
            self.ledger.alloc_budget.and(Budget::bytes(bytes)),
        );
        self.heap.planning().try_moves(range, budget, spared);
    }

    /// If the free bytes lie apart, the load is left to the ticks.
    fn ask_in_earnest(&mut self, request: LoadRequest) -> Result<StagingBlock, Error> {
        let outcome = self.ask(request, self.ledger.alloc_budget);
        if matches!(outcome, Err(Error::Fragmented { .. }))
            && request.growing.is_some()
            && !self.may_move_all()
        {
            // This staging block is about to be dropped, and the next one starts elsewhere.
            self.heap.make_room(request.layout, Budget::ZERO);
        }
        outcome
    }

    fn could_be_within_limit(&mut self, request: LoadRequest) -> bool {
        let retired = self.common.retired();
        let vacating = retired
            .iter()
            .map(|block| self.heap.bytes_taken(Key::of(*block)));
        let shortfall = self
            .shortfall(self.growth(request))
            .saturating_sub(vacating.sum());
        self.has_enough_idle(request)
            || !retired.is_empty()
                && (shortfall == 0 || self.ledger.order.has_idle(self.common, shortfall))
    }
}

/// The other calls.
impl LockedCache<'_, '_> {
    /// `allowance` is what is left of the budget for evictions.
    pub(super) fn tick(&mut self, budget: Budget, allowance: &mut Allowance) -> Report {
        self.ledger.longest_tick_move = self.heap.planning().longest_move(budget);
        let is_evicting = !self.keep_to_limit(|| allowance.take_eviction());
        if self.keeps_slack() && self.may_move_all() {
            // Evictions open ranges for nothing. Gathering them ahead would move five times the bytes.
            self.heap.planning().waive_headroom();
        }
        let report = self.heap.defrag(allowance.rest_of(budget));
        if is_evicting {
            report.with_status(Status::InProgress)
        } else {
            report
        }
    }

    pub(super) fn compact(&mut self) -> Report {
        self.keep_to_limit(|| true);
        self.heap.compact()
    }

    pub(super) fn make_room(&mut self, layout: Layout, budget: Budget) -> Report {
        let request = LoadRequest::new(layout);
        if layout.align() <= Heap::MAX_ALIGN
            && (self.lacks(request) || self.keeps_slack())
            && !self.has_room(request)
        {
            let longest_move = self
                .longest_sure_move()
                .max(self.heap.planning().longest_move(budget));
            // Here all moves are the budget's.
            self.with_alloc_budget(Budget::ZERO, |cache| {
                cache.evict_for(request, longest_move, 0)
            });
        }
        self.heap.make_room(layout, budget)
    }

    fn with_alloc_budget<R>(&mut self, budget: Budget, work: impl FnOnce(&mut Self) -> R) -> R {
        let setting = core::mem::replace(&mut self.ledger.alloc_budget, budget);
        let result = work(self);
        self.ledger.alloc_budget = setting;
        result
    }

    pub(super) fn set_limit(&mut self, bytes: usize) {
        self.heap.planning().set_limit(Units::within(bytes));
        self.note_relief();
        self.keep_to_limit(|| true);
    }

    /// The user has freed bytes, or added some.
    pub(super) fn note_relief(&mut self) {
        self.ledger.has_overflowed &= self.heap.free_bytes() < self.heap.limit() / RELIEF_SHARE;
    }

    /// Evicts down to the limit, in steps of O(log n) for as long as it `may_go_on`. Returns whether it has
    /// done all that it can.
    fn keep_to_limit(&mut self, mut may_go_on: impl FnMut() -> bool) -> bool {
        let slack = if self.shortfall(0) > 0 {
            self.slack()
        } else {
            return true;
        };
        while self.shortfall(slack) > 0 {
            if !may_go_on() {
                return self.shortfall(0) == 0;
            }
            if self.ledger.order.tidy(self.common) {
                let limit = self.heap.limit();
                let Some(victim) = self.ledger.order.next_victim(self.common, 0, limit) else {
                    break;
                };
                self.evict(victim);
            }
        }
        true
    }
}

//! Evicts a few assets in each tick, within its budget: those of a level that is over, and those above the limit.

#![forbid(unsafe_code)]

use core::time::Duration;

use super::clock::Moment;
use super::locked::LockedCache;
use crate::clock::Instant;
use crate::defrag::{Budget, Report, Status};

/// An eviction takes about as long as a copy of this many bytes,
const BYTES_PER_EVICTION: usize = 4096;
/// or as a look at this many slots.
const LOOKS_PER_EVICTION: usize = 32;
/// The clock is read after the work of this many evictions.
const EVICTIONS_PER_READING: usize = 8;

/// A walk over the slots, which evicts the idle assets that have not been used since it began.
pub(super) struct Unloading {
    began: Moment,
    slots_seen: usize,
}

/// What a tick may spend on evictions. It leaves half of a time budget to the moves.
pub(super) struct Allowance {
    /// In looks at a slot.
    left: usize,
    until_reading: usize,
    time: Option<(Instant, Duration)>,
}

impl Allowance {
    /// Even a budget of nothing evicts `least`.
    fn new(budget: Budget, least: usize) -> Self {
        let evictions = (budget.bytes / BYTES_PER_EVICTION)
            .max(1)
            .min(budget.blocks);
        Self {
            left: (evictions * usize::from(!budget.is_zero()))
                .max(least)
                .saturating_mul(LOOKS_PER_EVICTION),
            until_reading: EVICTIONS_PER_READING * LOOKS_PER_EVICTION,
            time: budget.time.map(|time| (Instant::now(), time)),
        }
    }

    pub(super) fn take_eviction(&mut self) -> bool {
        self.take(LOOKS_PER_EVICTION)
    }

    /// Returns whether anything was left.
    fn take(&mut self, looks: usize) -> bool {
        if self.until_reading == 0 {
            let is_late = self
                .time
                .is_some_and(|(start, time)| start.elapsed() >= time / 2);
            self.until_reading = EVICTIONS_PER_READING * LOOKS_PER_EVICTION;
            self.left *= usize::from(!is_late);
        }
        let had_any = self.left > 0;
        (self.left, self.until_reading) = (
            self.left.saturating_sub(looks),
            self.until_reading.saturating_sub(looks),
        );
        had_any
    }

    /// The budget, less the time that has passed.
    pub(super) fn rest_of(&self, budget: Budget) -> Budget {
        (self.time).map_or(budget, |(start, _)| budget.less_time(start.elapsed()))
    }
}

/// A tick, which first goes on with the unloading if there is one.
pub(super) fn tick_and_unload(
    cache: &mut LockedCache<'_, '_>,
    unloading: &mut Option<Unloading>,
    budget: Budget,
) -> Report {
    let least = if cache.shortfall(0) > 0 {
        EVICTIONS_PER_READING
    } else {
        0
    };
    let mut allowance = Allowance::new(budget, least);
    unloading.take_if(|unloading| unloading.advance(cache, &mut allowance));
    let report = cache.tick(budget, &mut allowance);
    if unloading.is_some() {
        report.with_status(Status::InProgress)
    } else {
        report
    }
}

impl Unloading {
    pub(super) fn new(began: Moment) -> Self {
        let slots_seen = 0;
        Self { began, slots_seen }
    }

    /// Returns whether it has come to the end.
    fn advance(&mut self, cache: &mut LockedCache<'_, '_>, allowance: &mut Allowance) -> bool {
        for slot in cache.ledger.order.slots_from(self.slots_seen) {
            let is_due = cache
                .ledger
                .order
                .idle_since(slot)
                .is_some_and(|moment| moment < self.began);
            if !allowance.take(if is_due { LOOKS_PER_EVICTION } else { 1 }) {
                return false;
            }
            if is_due && cache.evict(slot) {
                // As after `evict_unused`, the next level may fit.
                cache.ledger.has_overflowed = false;
            }
            self.slots_seen += 1;
        }
        true
    }
}

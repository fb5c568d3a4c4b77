//! Evicts the assets of a level that is over, a few in each tick.

#![forbid(unsafe_code)]

use super::clock::Moment;
use super::room::Room;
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

/// A tick, which first goes on with the unloading if there is one.
pub(super) fn tick_and_unload(
    room: &mut Room<'_, '_>,
    unloading: &mut Option<Unloading>,
    mut budget: Budget,
) -> Report {
    if unloading.is_some() {
        let start = Instant::now();
        unloading.take_if(|unloading| unloading.advance(room, budget));
        budget.time = (budget.time).map(|time| time.saturating_sub(start.elapsed()));
    }
    let mut report = room.tick(budget);
    if unloading.is_some() {
        report = report.with_status(Status::InProgress);
    }
    report
}

impl Unloading {
    pub(super) fn new(began: Moment) -> Self {
        let slots_seen = 0;
        Self { began, slots_seen }
    }

    /// Goes on within `budget`, and returns whether it has come to the end. It leaves half of a time
    /// budget to the moves.
    fn advance(&mut self, room: &mut Room<'_, '_>, budget: Budget) -> bool {
        let start = Instant::now();
        let is_late = || budget.time.is_some_and(|time| start.elapsed() >= time / 2);
        let evictions = match budget.is_zero() {
            true => 0,
            false => (budget.bytes / BYTES_PER_EVICTION).clamp(1, budget.blocks),
        };
        let (mut work, mut next_reading) = (0, EVICTIONS_PER_READING);
        for slot in room.ledger.order.slots_from(self.slots_seen) {
            let spent = work / LOOKS_PER_EVICTION;
            if spent >= evictions || spent >= next_reading && is_late() {
                return false;
            } else if spent >= next_reading {
                next_reading = spent + EVICTIONS_PER_READING;
            }
            let idle_since = room.ledger.order.idle_since(slot);
            if idle_since.is_some_and(|moment| moment < self.began) && room.evict(slot) {
                // As after `evict_unused`, the next level may fit.
                room.ledger.has_overflowed = false;
                work += LOOKS_PER_EVICTION;
            } else {
                work += 1;
            }
            self.slots_seen += 1;
        }
        true
    }
}

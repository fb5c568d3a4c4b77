//! When a load moves blocks, when it evicts, and when it does neither.
//!
//! - While the assets fit, a load moves what it must and evicts nothing.
//! - Before a load evicts, it [makes sure](super::assurance) that doing so meets its need.
//! - A large cache that has had to evict keeps some bytes free, and bounds the moves of each load.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::assurance::sure_reach;
use super::room::{Awaited, Draft, Need, Room};
use crate::defrag::{Budget, Report, Status};
use crate::error::Error;
use crate::heap::{Caching, Heap};

/// A load tries this many times to make its room by moves, and evicts a little more after each.
const ROUNDS: usize = 3;
/// In a small cache, a load moves this many times its size before it rehearses the rest.
const FIRST_MOVES_PER_BYTE: usize = 64;
/// A growing draft that is longer than one part in this many of the slack gets its room by evictions.
const LONG_DRAFT_SHARE: usize = 8;
/// A tick evicts at most this many assets to bring the cache within its limit.
const EVICTIONS_PER_TICK: usize = 256;
/// A load waits for the ticks until they have moved this many times the cache,
const COMPACTIONS_AWAITED: usize = 2;
/// or this many in a row have moved nothing.
const IDLE_TICKS_AWAITED: u32 = 32;
/// Once its user has freed one part in this many, a cache no longer counts as overflowing.
const RELIEF_SHARE: usize = 8;

/// Why a need was not met.
pub(super) enum Setback {
    Refused(Error),
    /// Guards are in the way, and they may soon be gone.
    Guards,
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// Loads.
impl Room<'_, '_> {
    pub(super) fn meet(&mut self, need: Need, may_wait: bool) -> Result<Draft, Setback> {
        if self.has_room(need) {
            return Ok(self.ask(need, Budget::ZERO)?);
        }
        if self.lacks(need) {
            self.reclaim_spare_room(need);
        }
        let may_move_all = self.ledger.alloc_budget == Budget::UNLIMITED;
        let ticks_failed = self.have_ticks_failed(need);
        if !self.lacks(need) && !self.keeps_slack() && !ticks_failed {
            match self.ask_in_earnest(need) {
                Err(Error::Fragmented { .. }) if may_move_all => self.retract(need),
                outcome => return Ok(outcome?),
            }
            if may_wait
                && !self.ledger.has_overflowed
                && self.is_held_up_by_guards(need, usize::MAX)
            {
                return Err(Setback::Guards);
            }
        }

        let means = self.means();
        let reach = sure_reach(means);
        let has_enough_idle = self.has_enough_idle(need);
        if has_enough_idle && self.fits_a_stretch(need, reach) {
            self.evict_while(need.layout.size(), |room| room.lacks(need));
            let draft = match may_move_all {
                true => self.evict_and_move(need, 0)?,
                false => self.evict_beside_ticks(need, ticks_failed)?,
            };
            if let Some(draft) = draft {
                return Ok(draft);
            }
            // A reader may have come since the map was made.
            if may_wait && may_move_all && self.is_held_up_by_guards(need, reach) {
                return Err(Setback::Guards);
            }
        } else if has_enough_idle
            && (self.are_ticks_at_work(need) || self.evict_as_rehearsed(need, means))
        {
            // The moves go around the walls.
        } else if may_wait
            && self.could_be_within_limit(need)
            && self.is_held_up_by_guards(need, reach)
        {
            return Err(Setback::Guards);
        } else if has_enough_idle
            && !may_move_all
            && self.lacks(need)
            && self.could_be_met_by_longer_ticks(need)
        {
            self.ledger.ticks.deferred = Some(need.layout);
            let size = need.layout.size();
            let free = self.heap.free_bytes().max(size);
            let error = self.heap.heap_mut().refuse_for_budget(size, free);
            return Err(error.into());
        }
        Ok(self.ask_in_earnest(need)?)
    }

    /// Gives a draft up to `spare` bytes more than it needs, if they come at little cost.
    pub(super) fn meet_generously(&mut self, need: Need, spare: usize) -> Option<Draft> {
        let left = self.heap.free_bytes().saturating_sub(self.growth(need));
        let most = if self.keeps_slack() {
            self.slack()
        } else {
            left / 2
        };
        let spare = spare.min(most);
        let size = need.layout.size().checked_add(spare)?;
        let layout = Layout::from_size_align(size, need.layout.align()).ok()?;
        let need = (size > need.layout.size()).then_some(Need { layout, ..need })?;
        let may_move_all = self.ledger.alloc_budget == Budget::UNLIMITED;
        if self.has_room(need) || !self.keeps_slack() {
            let budget = if may_move_all {
                Budget::UNLIMITED
            } else {
                Budget::ZERO
            };
            return self.attempt(need, budget).ok()?;
        }
        if !self.has_enough_idle(need) || !self.fits_a_stretch(need, 0) {
            return None;
        }
        self.evict_while(size, |room| room.lacks(need));
        match may_move_all {
            true => self.evict_and_move(need, spare).ok()?,
            false => self.evict_a_range(need).ok()?,
        }
    }

    /// For a heap whose allocations may move anything. The bytes are free. So many of them are
    /// `spare`, and count as slack, since they may come back.
    fn evict_and_move(&mut self, need: Need, spare: usize) -> Result<Option<Draft>, Error> {
        let size = need.layout.size();
        if self.keeps_slack() {
            // All rounds together move at most twice the size, and twice the slack.
            let allowance = size.saturating_add(self.slack()) / ROUNDS * 2;
            let mut free = self.growth(need).saturating_add(self.slack() - spare);
            // A draft may grow many times, and each time could copy all that it holds.
            let is_costly_to_move =
                need.growing.is_some() && size > self.slack() / LONG_DRAFT_SHARE;
            for _ in 0..ROUNDS {
                self.evict_towards(need, free);
                let is_nearly_full = self.heap.free_bytes() < free.saturating_add(self.slack() / 2);
                if is_costly_to_move && is_nearly_full && !self.has_room(need) {
                    self.evict_window(need);
                }
                if let Some(draft) = self.attempt_within(need, allowance)? {
                    return Ok(Some(draft));
                }
                free = self.heap.free_bytes() + self.slack() / 2 + size / 4;
            }
            self.evict_window(need);
        } else if let Some(draft) =
            self.attempt_within(need, size.saturating_mul(FIRST_MOVES_PER_BYTE))?
        {
            return Ok(Some(draft));
        }
        self.evict_until_moves_serve(need, self.means());
        self.attempt(need, Budget::UNLIMITED)
    }

    /// For a heap that leaves the larger moves to the ticks. The bytes are free.
    fn evict_beside_ticks(
        &mut self,
        need: Need,
        ticks_failed: bool,
    ) -> Result<Option<Draft>, Error> {
        if (self.keeps_slack() || ticks_failed)
            && let Some(draft) = self.evict_a_range(need)?
        {
            return Ok(Some(draft));
        }
        if ticks_failed {
            // Held assets are in the way, and the ticks need more room to move them in.
            let free = self.heap.free_bytes().saturating_add(need.layout.size());
            self.evict_towards(need, free);
            self.ledger.ticks.awaited = None;
        }
        if self.ledger.ticks.reach == 0 {
            // The first tick will show what they can move.
            self.ledger.ticks.deferred = Some(need.layout);
        } else if !self.are_ticks_at_work(need) {
            self.evict_until_moves_serve(need, self.means());
        }
        Ok(None)
    }

    /// Meets the need without the ticks, unless held assets are in the way.
    fn evict_a_range(&mut self, need: Need) -> Result<Option<Draft>, Error> {
        self.evict_towards(need, self.growth(need).saturating_add(self.slack()));
        if !self.has_room(need) && !self.fits_a_stretch(need, 0) {
            return Ok(None);
        }
        let allowance = need.layout.size().saturating_add(self.slack());
        if let Some(draft) = self.attempt_within(need, allowance)? {
            return Ok(Some(draft));
        }
        self.evict_window(need);
        self.attempt(need, Budget::ZERO)
    }

    /// If the free bytes lie apart, the load is left to the ticks.
    fn ask_in_earnest(&mut self, need: Need) -> Result<Draft, Error> {
        let (outcome, size) = (self.ask(need, self.ledger.alloc_budget), need.layout.size());
        if let Err(Error::Fragmented { .. }) = outcome {
            let awaited = self.ledger.ticks.awaited.get_or_insert(Awaited {
                least_size: size,
                status: Status::InProgress,
                bytes_moved: 0,
                idle_ticks: 0,
            });
            awaited.least_size = awaited.least_size.min(size);
            if need.growing.is_some() {
                // This draft is about to be dropped, and the next one starts elsewhere.
                self.heap.make_room(need.layout, Budget::ZERO);
            }
        } else if outcome.is_ok() {
            self.ledger.ticks.awaited = None;
        }
        outcome
    }

    /// Whether the ticks have done all they can for a load like this.
    fn have_ticks_failed(&self, need: Need) -> bool {
        self.ledger.ticks.awaited.is_some_and(|awaited| {
            let is_in_vain = awaited.bytes_moved / COMPACTIONS_AWAITED > self.heap.limit()
                || awaited.idle_ticks >= IDLE_TICKS_AWAITED;
            match awaited.status {
                Status::Done => need.growing.is_some(),
                status => {
                    need.layout.size() >= awaited.least_size
                        && (status == Status::Blocked || is_in_vain)
                }
            }
        })
    }

    /// Whether they have been left a load like this, and have the bytes for it.
    fn are_ticks_at_work(&mut self, need: Need) -> bool {
        let awaited = self.ledger.ticks.awaited;
        awaited.is_some_and(|awaited| awaited.status == Status::InProgress)
            && !self.have_ticks_failed(need)
            && !self.lacks(need)
    }

    fn could_be_within_limit(&mut self, need: Need) -> bool {
        let retired = self.shelf.retired();
        let vacating = retired
            .iter()
            .map(|block| self.heap.bytes_taken(block.to_bits()));
        let shortfall = self
            .shortfall(self.growth(need))
            .saturating_sub(vacating.sum());
        self.has_enough_idle(need)
            || !retired.is_empty() && (shortfall == 0 || self.ledger.order.has_idle(shortfall))
    }
}

/// The other calls.
impl Room<'_, '_> {
    pub(super) fn tick(&mut self, budget: Budget) -> Report {
        self.ledger.ticks.reach = self.heap.reach(budget);
        let is_over_limit = self.keep_to_limit(EVICTIONS_PER_TICK);
        if let Some(layout) = self.take_deferred(budget) {
            self.heap.make_room(layout, Budget::ZERO);
        }
        // Each load has left the heap with its own share of the setting.
        let alloc_budget = self.ledger.alloc_budget;
        self.heap.heap_mut().set_alloc_budget(alloc_budget);
        if self.keeps_slack() && alloc_budget == Budget::UNLIMITED {
            // Evictions open ranges for nothing. Gathering them ahead would move five times the bytes.
            self.heap.heap_mut().waive_headroom();
        }
        let mut report = self.heap.defrag(budget);
        if let Some(awaited) = &mut self.ledger.ticks.awaited {
            awaited.status = report.status;
            awaited.bytes_moved = awaited.bytes_moved.saturating_add(report.bytes_moved);
            awaited.idle_ticks = match report.bytes_moved {
                0 => awaited.idle_ticks.saturating_add(1),
                _ => 0,
            };
        }
        if is_over_limit && self.ledger.order.has_idle(1) {
            report.status = Status::InProgress;
        }
        report
    }

    pub(super) fn compact(&mut self) -> Report {
        self.keep_to_limit(usize::MAX);
        self.take_deferred(Budget::UNLIMITED);
        self.heap.heap_mut().compact()
    }

    pub(super) fn make_room(&mut self, layout: Layout, budget: Budget) -> Report {
        let need = Need::new(layout);
        let reach = sure_reach(self.means()).max(self.heap.reach(budget));
        if layout.align() <= Heap::MAX_ALIGN {
            let is_of_use = match self.lacks(need) {
                true => self.evict_ahead(need, reach),
                false => self.keeps_slack() && self.fits_a_stretch(need, reach),
            };
            if is_of_use && self.keeps_slack() {
                self.evict_towards(need, self.growth(need).saturating_add(self.slack()));
            }
        }
        self.heap.make_room(layout, budget)
    }

    pub(super) fn set_limit(&mut self, bytes: usize) {
        self.heap.heap_mut().set_limit(bytes);
        self.note_relief();
        self.keep_to_limit(usize::MAX);
    }

    /// The user has freed bytes, or added some.
    pub(super) fn note_relief(&mut self) {
        self.ledger.has_overflowed &= self.heap.free_bytes() < self.heap.limit() / RELIEF_SHARE;
    }

    /// Returns whether the cache is still over its limit after `most` evictions.
    fn keep_to_limit(&mut self, most: usize) -> bool {
        if self.shortfall(0) > 0 {
            let (slack, mut turns) = (self.slack(), 0..most);
            self.evict_while(0, |room| {
                room.shortfall(slack) > 0 && turns.next().is_some()
            });
        }
        self.shortfall(0) > 0
    }

    /// Evicts for a load that was refused, if moves within `budget` can then make its room.
    fn take_deferred(&mut self, budget: Budget) -> Option<Layout> {
        let layout = self.ledger.ticks.deferred.take()?;
        (self.evict_ahead(Need::new(layout), self.heap.reach(budget))).then_some(layout)
    }
}

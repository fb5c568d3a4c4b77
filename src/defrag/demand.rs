//! What the allocations so far say of those to come: how large they are, and whether they go on.
//!
//! A request is forgotten once room for it has cost work in many ticks, and nothing near its length
//! has been asked for. If one then comes after all, the memory lasts longer from there on.

use crate::space::Units;

/// After this many ticks without an allocation, the space is at rest.
const QUIET_TICKS: u32 = 16;
/// The ticks of work after which a request is first forgotten,
const FIRST_MEMORY: u32 = 192;
/// and how much longer the memory gets each time that this proves wrong.
const MEMORY_GROWTH: u32 = 4;

#[derive(Clone)]
pub(super) struct Demand {
    /// The largest request since the last tick.
    latest: Units,
    /// The largest request since the count of ticks began, and before.
    recent: Units,
    earlier: Units,
    forgotten: Units,
    ticks: u32,
    memory: u32,
    /// The ticks since the last one that had a request before it.
    quiet: u32,
    /// Whether that request came while the space was in use.
    was_streaming: bool,
}

impl Demand {
    pub(super) const fn new() -> Self {
        Self {
            latest: Units::ZERO,
            recent: Units::ZERO,
            earlier: Units::ZERO,
            forgotten: Units::MAX,
            ticks: 0,
            memory: FIRST_MEMORY,
            quiet: QUIET_TICKS,
            was_streaming: false,
        }
    }

    /// For a request that was served.
    #[inline]
    pub(super) fn note_request(&mut self, len: Units) {
        self.latest = self.latest.max(len);
    }

    /// Asking again and again is no sign that blocks come and go.
    pub(super) fn note_refusal(&mut self, len: Units) {
        self.recent = self.recent.max(len);
    }

    /// The largest request that was served since the last call.
    #[inline]
    pub(super) fn take_latest(&mut self) -> Units {
        self.recent = self.recent.max(self.latest);
        if self.latest > Units::ZERO && self.quiet > 0 {
            (self.quiet, self.was_streaming) = (0, self.is_in_use());
        }
        core::mem::take(&mut self.latest)
    }

    #[inline]
    pub(super) fn end_tick(&mut self) {
        self.quiet = (self.quiet + 1).min(QUIET_TICKS);
    }

    /// Whether allocations may well come before the next tick.
    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.quiet < QUIET_TICKS
    }

    /// Whether the last ones were a stream, and more than one burst.
    #[inline]
    pub(super) fn was_streaming(&self) -> bool {
        self.was_streaming
    }

    #[inline]
    pub(super) fn is_streaming(&self) -> bool {
        self.was_streaming && self.is_in_use()
    }

    #[inline]
    pub(super) fn largest(&self) -> Units {
        self.recent.max(self.earlier)
    }

    /// No room is kept for the requests so far.
    #[cfg(feature = "sync")]
    pub(super) fn waive(&mut self) {
        (self.latest, self.recent, self.earlier) = Default::default();
    }

    /// Counts a tick that finds too little room.
    pub(super) fn count_tick(&mut self) {
        let comes_near = |len: Units| self.recent.0 > len.0 / 2;
        if comes_near(self.forgotten) {
            (self.forgotten, self.memory) = (Units::MAX, self.memory.saturating_mul(MEMORY_GROWTH));
        }
        self.ticks = self.ticks.saturating_add(1);
        if comes_near(self.earlier) {
            (self.earlier, self.recent, self.ticks) = (self.largest(), Units::ZERO, 0);
        } else if self.ticks >= self.memory && self.recent > Units::ZERO {
            self.forgotten = self.earlier;
            (self.earlier, self.recent, self.ticks) = (self.recent, Units::ZERO, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Asks for a little in each tick and for much in every `period`th. Returns how often the large
    /// request came as a surprise.
    fn surprises(period: u32) -> usize {
        let mut demand = Demand::new();
        let is_surprise = |tick: &u32| {
            let len = Units(if tick.is_multiple_of(period) {
                1000
            } else {
                10
            });
            let is_surprise = len > demand.largest();
            demand.note_refusal(len);
            demand.count_tick();
            is_surprise
        };
        (0..20 * period).filter(is_surprise).count()
    }

    #[test]
    fn request_that_keeps_coming_back_is_soon_remembered_for_long_enough() {
        assert_eq!([100, 500, 2000].map(surprises), [1, 2, 3]);
    }
}

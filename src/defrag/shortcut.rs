//! When the ticks join holes ahead of packing.
//!
//! A sweep takes many ticks to reach holes that a few hops can join. But packing may undo a hop, and
//! the search for one may take all of a short tick. So this *shortcut* is taken only while packing
//! lags, and its moves are earned by what is allocated or freed.

use crate::space::Units;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    /// It is under way, and has moved nothing in this tick.
    Searching,
    Hopping,
    /// The last tick went on the search alone, so packing gets this one.
    Resting,
}

#[derive(Clone)]
pub(super) struct Shortcut {
    phase: Phase,
    /// At the start of the last tick that found an edit.
    free: Units,
    balance: i64,
}

impl Shortcut {
    pub(super) const fn new() -> Self {
        Self {
            phase: Phase::Idle,
            free: Units::ZERO,
            balance: 0,
        }
    }

    pub(super) fn begin_tick(&mut self) {
        self.phase = match self.phase {
            Phase::Hopping => Phase::Searching,
            Phase::Searching => Phase::Resting,
            Phase::Idle | Phase::Resting => Phase::Idle,
        };
    }

    /// A frame that leaves the free units as they were has most likely freed only its own scratch
    /// blocks, and earns nothing. No more than `most` is saved up.
    pub(super) fn earn(&mut self, requested: u64, free: Units, most: Units) {
        let change = free.0.abs_diff(core::mem::replace(&mut self.free, free).0);
        if change > 0 {
            let earned = requested.max(change.into());
            self.balance = (self.balance.saturating_add_unsigned(earned)).min(most.0.into());
        }
    }

    pub(super) fn is_due(&self, packing_lags: bool) -> bool {
        match self.phase {
            Phase::Idle => packing_lags && self.balance > 0,
            Phase::Searching | Phase::Hopping => true,
            Phase::Resting => false,
        }
    }

    /// Counts one slice of its work.
    pub(super) fn note(&mut self, moved: Units, has_ended: bool) {
        self.balance -= i64::from(moved.0);
        self.phase = if has_ended {
            Phase::Idle
        } else if moved > Units::ZERO || self.phase == Phase::Hopping {
            Phase::Hopping
        } else {
            Phase::Searching
        };
    }
}

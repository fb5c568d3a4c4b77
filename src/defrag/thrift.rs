//! Keeps the planning that moves nothing in proportion to what the user changes.
//!
//! Each tick earns *credit*, counted in steps. A job that looked far and achieved little runs up a
//! *debt*, and does not start again until the ticks have earned that much.

use super::meter::{Meter, Standing};

/// A job may waste this many steps without a debt.
const FORGIVEN_STEPS: u64 = 512;
const STEPS_PER_EDIT: u64 = 16;
/// The nth tick in a row on a space that nobody edits earns n times this.
const STEPS_PER_TICK: u64 = 64;
/// Packing may break up the headroom once nothing has been allocated for this many ticks.
pub(super) const QUIET_TICKS: u32 = 16;

#[derive(Clone)]
pub(super) struct Credit {
    earned: u64,
    edits: u64,
    quiet_ticks: u64,
    /// The ticks that have found the space edited. A space that was only set up is not waited for.
    busy_ticks: u64,
}

impl Credit {
    pub(super) const fn new() -> Self {
        Self {
            earned: 0,
            edits: 0,
            quiet_ticks: 0,
            busy_ticks: 0,
        }
    }

    /// Counts a tick on a space with this count of edits.
    pub(super) fn earn(&mut self, edits: u64) {
        let new_edits = edits - core::mem::replace(&mut self.edits, edits);
        self.quiet_ticks = match new_edits {
            0 => (self.quiet_ticks + 1).min(1 << 16),
            _ => 1,
        };
        self.busy_ticks += u64::from(new_edits > 0);
        self.earned += new_edits * STEPS_PER_EDIT + self.quiet_ticks * STEPS_PER_TICK;
    }

    pub(super) fn standing(&self) -> Standing {
        let patience = self.busy_ticks.min(QUIET_TICKS.into());
        Standing {
            credit: self.earned,
            is_busy: (1..=patience).contains(&self.quiet_ticks),
        }
    }
}

/// The credit at which a job may start again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Debt(u64);

impl Debt {
    pub(super) const NONE: Self = Self(0);

    /// For a job that has ended, with this much of the meter's [`waste`](Meter::waste).
    pub(super) fn of(waste: i64, meter: &Meter) -> Self {
        match u64::try_from(waste) {
            Ok(waste) if waste > FORGIVEN_STEPS => Self(meter.credit() + waste),
            _ => Self::NONE,
        }
    }

    /// A call that must finish its work does not wait.
    pub(super) fn is_paid(self, meter: &Meter) -> bool {
        self.0 <= meter.credit() || !meter.may_wait()
    }
}

//! Counts a call's work against its budget: its copies, its steps of planning and its time.

use super::budget::Budget;
#[cfg(feature = "std")]
use super::pace::{CopySpeed, Pace};
use crate::space::{Granule, Quota, UNIT, Units};

/// Every budget buys this many steps of planning, each a look at a block or two,
const FREE_STEPS: u64 = 1024;
/// and one more for each 16 bytes, or this many more for each block.
const STEPS_PER_BLOCK: u64 = 128;
/// A move pays for finding it, so that planning does not end a call that gets work done.
const STEPS_PER_MOVE: u64 = 4;
/// What the planner gets when other work has used up the steps.
const LEAST_TURN: u64 = 256;

/// Giving this many bytes back to the system costs as much of a budget as copying one.
const GIVEN_BACK_PER_COPIED: u32 = 4;
/// A call to the system costs at least as much as copying this.
const SYSTEM_CALL: Units = Units(8 * 1024 / UNIT as u32);

/// The call ends here. Whoever returns this leaves the space whole.
pub(crate) struct Stop;

pub(crate) type Metered<T> = Result<T, Stop>;

pub(super) struct Meter {
    units_left: u64,
    blocks_left: usize,
    steps_left: u64,
    /// The longest block that the call can move whole.
    pub(super) longest_move: Units,
    pub(super) units_moved: u64,
    pub(super) blocks_moved: usize,
    #[cfg(feature = "std")]
    pace: Option<Pace>,
}

impl Meter {
    /// It takes no account of time.
    #[inline]
    pub(super) fn new(budget: Budget, granule: Granule) -> Self {
        let units = match budget.is_zero() {
            true => 0,
            false if budget.bytes == usize::MAX => u64::MAX >> 1,
            false => granule.whole_units(budget.bytes as u64).min(u64::MAX >> 1),
        };
        let by_blocks = (budget.blocks as u64).saturating_mul(STEPS_PER_BLOCK);
        Self {
            units_left: units,
            blocks_left: budget.blocks,
            steps_left: FREE_STEPS + granule.weight(units).min(by_blocks),
            longest_move: u32::try_from(units).map_or(Units::MAX, Units),
            units_moved: 0,
            blocks_moved: 0,
            #[cfg(feature = "std")]
            pace: None,
        }
    }

    /// Copies take no time unless they have a `speed`.
    #[cfg(feature = "std")]
    pub(super) fn start_clock(&mut self, time: core::time::Duration, speed: Option<CopySpeed>) {
        let pace = Pace::start(time, speed);
        self.longest_move = self.longest_move.min(pace.copy_left());
        self.pace = Some(pace);
    }

    #[cfg(feature = "std")]
    pub(super) fn measured_speed(&self) -> Option<CopySpeed> {
        self.pace.as_ref()?.speed
    }

    /// What the bytes of the budget can still copy.
    pub(super) fn units_left(&self) -> u64 {
        self.units_left
    }

    pub(super) fn steps_left(&self) -> u64 {
        self.steps_left
    }

    /// Pays for one step of planning.
    #[inline]
    pub(super) fn step(&mut self) -> Metered<()> {
        self.steps_left = self.steps_left.checked_sub(1).ok_or(Stop)?;
        self.time_for(Units::ZERO)
    }

    /// Pays for a search that has a small bound of its own, and so cannot be stopped.
    #[inline]
    pub(super) fn charge(&mut self, steps: u32) {
        self.steps_left = self.steps_left.saturating_sub(steps.into());
        #[cfg(feature = "std")]
        if let Some(pace) = &mut self.pace {
            pace.note_search(steps);
        }
    }

    /// Lets the planner take a few steps, whatever came before it. Frees could otherwise keep it from
    /// ever running.
    pub(super) fn give_turn(&mut self) {
        self.steps_left = self.steps_left.max(LEAST_TURN);
        #[cfg(feature = "std")]
        if let Some(pace) = &mut self.pace {
            pace.extend_slice();
        }
    }

    /// Whether a block of at most the [`longest_move`](Self::longest_move) can move now.
    #[inline]
    pub(super) fn afford(&mut self, len: Units) -> Metered<()> {
        if self.blocks_left == 0 || u64::from(len.0) > self.units_left {
            return Err(Stop);
        }
        self.time_for(len)
    }

    /// The length of the next piece of something of which `rest` is left.
    pub(super) fn piece(&mut self, rest: Units) -> Metered<Units> {
        self.afford(Units(1))?;
        let units_left = u32::try_from(self.units_left).map_or(Units::MAX, Units);
        Ok(rest.min(units_left).min(self.longest_piece()))
    }

    /// Whole moves that it can make one after the other, with no look at the clock.
    #[inline]
    pub(super) fn quota(&self) -> Quota {
        let units = u32::try_from(self.units_left).map_or(Units::MAX, Units);
        let quota = Quota {
            blocks: self.blocks_left,
            units: units.min(self.longest_move),
        };
        #[cfg(feature = "std")]
        if let Some(pace) = &self.pace {
            let rest = pace.rest_of_slice();
            return Quota {
                blocks: quota.blocks.min(rest.blocks),
                units: quota.units.min(rest.units),
            };
        }
        quota
    }

    /// Pays for a copy that it could [`afford`](Self::afford), or for a [`piece`](Self::piece).
    #[inline]
    pub(super) fn pay(&mut self, len: Units, arrivals: usize) {
        self.blocks_left = self.blocks_left.saturating_sub(arrivals);
        self.blocks_moved += arrivals;
        self.units_left -= u64::from(len.0);
        self.units_moved += u64::from(len.0);
        self.steps_left += STEPS_PER_MOVE * arrivals.max(1) as u64;
        #[cfg(feature = "std")]
        if let Some(pace) = &mut self.pace {
            pace.note_copies(len, arrivals.max(1) as u32);
        }
    }

    /// Lets `give_back` return up to so many units to the system, and pays for those that it did.
    /// Returns whether there were any.
    pub(super) fn give_back(&mut self, give_back: impl FnOnce(Units) -> Units) -> Metered<bool> {
        let allowed = self.piece(Units::MAX)?;
        let given = give_back(Units(allowed.0.saturating_mul(GIVEN_BACK_PER_COPIED)));
        if given > Units::ZERO {
            let cost = given.0.div_ceil(GIVEN_BACK_PER_COPIED).max(SYSTEM_CALL.0);
            self.units_left = self.units_left.saturating_sub(cost.into());
            #[cfg(feature = "std")]
            if let Some(pace) = &mut self.pace {
                pace.note_system_call();
            }
        }
        Ok(given > Units::ZERO)
    }

    #[inline]
    #[cfg_attr(not(feature = "std"), expect(unused_variables))]
    fn time_for(&mut self, copy: Units) -> Metered<()> {
        #[cfg(feature = "std")]
        if let Some(pace) = &mut self.pace
            && !pace.has_time_for(copy)
        {
            return Err(Stop);
        }
        Ok(())
    }

    fn longest_piece(&self) -> Units {
        #[cfg(feature = "std")]
        if let Some(pace) = &self.pace {
            return pace.longest_piece();
        }
        Units::MAX
    }
}

/// Counts the steps of work that a caller does ahead of a tick.
#[cfg(feature = "sync")]
pub(crate) struct Steps(Meter);

#[cfg(feature = "sync")]
impl Steps {
    /// As many as the tick may plan, in half of its time.
    pub(crate) fn for_half_of(budget: Budget) -> Self {
        let mut meter = Meter::new(budget, Granule::BYTES);
        budget
            .time
            .inspect(|&time| meter.start_clock(time / 2, None));
        Self(meter)
    }

    /// Returns whether one was left.
    #[inline]
    pub(crate) fn take(&mut self) -> bool {
        self.0.step().is_ok()
    }
}

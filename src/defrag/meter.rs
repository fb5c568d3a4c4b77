//! Counts a call's work against its budget.
//!
//! Work goes in slices. The planner fills a slice with moves, the caller carries them out, and
//! only then is the clock read.

use super::budget::{Budget, Report, Status};
use super::gate::SHUT_AT_ONCE;
#[cfg(feature = "std")]
use super::pace::{CopySpeed, Pace};
use crate::space::{Granule, UNIT, Units};

/// The most moves in one slice.
pub(super) const SLICE_MOVES: usize = 64;
/// Under a time budget a slice ends after this many steps or moves,
const TIMED_SLICE_STEPS: u64 = 24;
/// or once it has copied this much.
const TIMED_SLICE_COPY: Units = Units(32 * 1024 / UNIT as u32);

/// Every budget buys this many steps of planning, each a look at a block or two,
const FREE_STEPS: u64 = 1024;
/// and one more for each 16 bytes, or this many more for each block.
const STEPS_PER_BLOCK: u64 = 128;

/// A step, or the bookkeeping of a move, takes about as long as copying this many bytes.
const BYTES_PER_STEP: u64 = 128;
/// Finding and making a move may take this many steps before they count as waste.
const STEPS_PER_MOVE: u64 = 4;

/// Giving this many bytes back to the system costs as much of a budget as copying one.
const GIVEN_BACK_PER_COPIED: u32 = 4;
/// A call to the system costs at least as much as copying this.
const SYSTEM_CALL: Units = Units(8 * 1024 / UNIT as u32);

/// The slice or the budget is used up. Whoever returns this can resume where it stopped.
pub(crate) struct Pause;

pub(crate) type Paused<T> = Result<T, Pause>;

/// What a call knows of the ticks before it.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    /// The steps that they have earned.
    pub(super) credit: u64,
    /// The space was edited in the last few.
    pub(super) is_busy: bool,
}

/// So many moves, of so many units in all.
#[derive(Clone, Copy)]
pub(super) struct Quota {
    pub(super) moves: usize,
    pub(super) units: Units,
}

pub(crate) struct Meter {
    units_left: u64,
    blocks_left: usize,
    steps_left: u64,
    steps_taken: u64,
    granule: Granule,
    standing: Standing,
    /// What the time that is left can copy.
    time_left: Units,
    longest_whole_move: Units,
    block_cost: Units,
    longest_piece: Units,
    slice: Slice,
    /// What each slice starts as.
    empty_slice: Slice,
    /// The caller takes the outcome as final.
    is_last_call: bool,
    is_unlimited: bool,
    spent: bool,
    units_moved: u64,
    blocks_moved: usize,
    #[cfg(feature = "std")]
    pace: Option<Pace>,
}

#[derive(Clone, Copy)]
struct Slice {
    steps_left: u64,
    full_at: Units,
    copied: Units,
    moves: usize,
}

impl Slice {
    const UNTIMED: Self = Self {
        steps_left: u64::MAX,
        full_at: Units::MAX,
        copied: Units::ZERO,
        moves: 0,
    };
    #[cfg_attr(not(feature = "std"), expect(dead_code))]
    const TIMED: Self = Self {
        steps_left: TIMED_SLICE_STEPS,
        full_at: TIMED_SLICE_COPY,
        ..Self::UNTIMED
    };
}

impl Meter {
    pub(super) fn new(budget: Budget, granule: Granule) -> Self {
        let units = if budget.blocks == 0 {
            0
        } else {
            (budget.bytes / UNIT) as u64
        };
        let by_blocks = (budget.blocks as u64).saturating_mul(STEPS_PER_BLOCK);
        // Where blocks run out first, each block costs its share of the bytes.
        let block_cost = match budget.blocks {
            usize::MAX => Units::ZERO,
            blocks => Units::within(budget.bytes / blocks.max(1)).min(Units(1 << 24)),
        } + granule.holding(BYTES_PER_STEP);
        Self {
            units_left: units,
            blocks_left: budget.blocks,
            steps_left: FREE_STEPS + granule.weight(units).min(by_blocks),
            steps_taken: 0,
            granule,
            standing: Standing::default(),
            time_left: Units::MAX,
            longest_whole_move: u32::try_from(units).map_or(Units::MAX, Units),
            block_cost,
            longest_piece: Units::MAX,
            slice: Slice::UNTIMED,
            empty_slice: Slice::UNTIMED,
            is_last_call: false,
            is_unlimited: budget == Budget::UNLIMITED,
            spent: false,
            units_moved: 0,
            blocks_moved: 0,
            #[cfg(feature = "std")]
            pace: None,
        }
    }

    #[cfg(feature = "std")]
    pub(super) fn start_clock(&mut self, time: core::time::Duration, speed: CopySpeed) {
        let pace = Pace::start(time, speed);
        self.time_left = pace.longest_whole_move();
        self.longest_whole_move = self.longest_whole_move.min(self.time_left);
        (self.slice, self.empty_slice) = (Slice::TIMED, Slice::TIMED);
        self.longest_piece = TIMED_SLICE_COPY;
        self.pace = Some(pace);
    }

    #[cfg(feature = "std")]
    pub(super) fn measured_speed(&self) -> Option<CopySpeed> {
        self.pace.as_ref().map(|pace| pace.speed)
    }

    /// Keeps the slices short, since readers wait for the blocks in them.
    pub(super) fn mind_gates(&mut self) {
        self.empty_slice.full_at = SHUT_AT_ONCE;
        self.slice = self.empty_slice;
    }

    pub(super) fn make_last_call(&mut self) {
        self.is_last_call = true;
    }

    pub(super) fn is_unlimited(&self) -> bool {
        self.is_unlimited
    }

    /// Whether the call may leave work to a later one while it has budget left.
    pub(super) fn may_wait(&self) -> bool {
        !self.is_last_call && !self.is_unlimited
    }

    pub(super) fn set_standing(&mut self, standing: Standing) {
        self.standing = standing;
    }

    pub(super) fn credit(&self) -> u64 {
        self.standing.credit
    }

    /// Whether allocations are likely to come before the next call.
    pub(super) fn expects_edits(&self) -> bool {
        self.standing.is_busy && self.may_wait()
    }

    /// The steps of this call that its moves do not account for.
    pub(super) fn waste(&self) -> i64 {
        let earned = self.blocks_moved as u64 * STEPS_PER_MOVE + self.steps_for(self.units_moved);
        self.steps_taken as i64 - earned as i64
    }

    /// The steps that take as long as copying so many units.
    #[inline]
    pub(super) fn steps_for(&self, units: u64) -> u64 {
        self.granule.weight(units) / (BYTES_PER_STEP / UNIT as u64)
    }

    pub(super) fn moved(&self) -> Units {
        u32::try_from(self.units_moved).map_or(Units::MAX, Units)
    }

    /// What the rest of the budget can copy.
    pub(super) fn copy_left(&self) -> Units {
        Units(self.units_left.min(self.time_left.0.into()) as u32)
    }

    /// Leaves no more than the steps that every budget buys.
    pub(super) fn plan_briefly(&mut self) {
        self.steps_left = FREE_STEPS;
    }

    /// Lets an allocation plan for longer than a tick, since it cannot resume before it refuses.
    pub(super) fn plan_generously(&mut self) {
        self.steps_left = self.steps_left.saturating_mul(16);
    }

    /// A longer block goes in pieces or not at all.
    #[inline]
    pub(super) fn longest_whole_move(&self) -> Units {
        self.longest_whole_move
    }

    pub(crate) fn can_move(&self) -> bool {
        self.longest_whole_move > Units::ZERO
    }

    /// What moving a block costs on top of its length.
    pub(super) fn block_cost(&self) -> Units {
        self.block_cost
    }

    /// Pays for one step of planning.
    #[inline]
    pub(crate) fn step(&mut self) -> Paused<()> {
        if self.steps_left == 0 {
            self.spent = true;
            return Err(Pause);
        }
        self.bookkeeping_step()?;
        self.steps_left -= 1;
        self.steps_taken += 1;
        Ok(())
    }

    /// Pays for a step of work that has a small bound of its own, and so costs only time.
    #[inline]
    pub(crate) fn bookkeeping_step(&mut self) -> Paused<()> {
        self.slice.steps_left = self.slice.steps_left.checked_sub(1).ok_or(Pause)?;
        Ok(())
    }

    /// Whether a block of at most [`longest_whole_move`](Self::longest_whole_move) can move now.
    #[inline]
    pub(super) fn afford(&mut self, len: Units) -> Paused<()> {
        if len > self.available()? {
            // More time may be left than was thought, once this slice is carried out.
            self.spent |= self.slice.moves == 0 || u64::from(len.0) > self.units_left;
            return Err(Pause);
        }
        Ok(())
    }

    /// The length of the next piece of a block of which `rest` is left.
    pub(super) fn piece(&mut self, rest: Units) -> Paused<Units> {
        let len = rest.min(self.available()?).min(self.longest_piece);
        if len == Units::ZERO && rest > Units::ZERO {
            self.spent = true;
            return Err(Pause);
        }
        Ok(len)
    }

    /// Ends the slice if it has a move already.
    pub(super) fn begin_alone(&mut self) -> Paused<()> {
        if self.slice.moves > 0 {
            return Err(Pause);
        }
        Ok(())
    }

    /// Ends the call, if its caller will call again.
    pub(super) fn wait_if_able(&mut self) -> Paused<()> {
        if self.is_last_call {
            return Ok(());
        }
        self.spent = true;
        Err(Pause)
    }

    /// Lets `give_back` return up to so many units to the system, and pays for those that it did.
    /// Returns whether there were any.
    pub(crate) fn give_back(&mut self, give_back: impl FnOnce(Units) -> Units) -> Paused<bool> {
        let allowed = self.piece(Units::MAX)?;
        let given = give_back(Units(allowed.0.saturating_mul(GIVEN_BACK_PER_COPIED)));
        if given == Units::ZERO {
            return Ok(false);
        }
        let cost = given.0.div_ceil(GIVEN_BACK_PER_COPIED).max(SYSTEM_CALL.0);
        self.units_left = self.units_left.saturating_sub(cost.into());
        // The clock is read next.
        self.slice.steps_left = 0;
        Ok(true)
    }

    /// Starts another slice, once the moves of this one are carried out, if the budget allows.
    pub(crate) fn next_slice(&mut self) -> bool {
        #[cfg(feature = "std")]
        if let Some(pace) = &mut self.pace {
            let ended = core::mem::replace(&mut self.slice, self.empty_slice);
            let time_left = pace.end_slice(ended.copied, ended.moves);
            self.time_left = time_left.unwrap_or(Units::ZERO);
            return time_left.is_some() && !self.spent;
        }
        self.slice = self.empty_slice;
        self.time_left = Units::MAX;
        !self.spent
    }

    pub(crate) fn report(&self, status: Status) -> Report {
        let bytes_moved = usize::try_from(self.units_moved * UNIT as u64).unwrap_or(usize::MAX);
        Report {
            bytes_moved,
            blocks_moved: self.blocks_moved,
            status,
            obstacle: None,
        }
    }

    /// What the next move may copy, if the budget and the slice have room for a move.
    #[inline]
    fn available(&mut self) -> Paused<Units> {
        let slice = &self.slice;
        let full =
            slice.moves == SLICE_MOVES || slice.steps_left == 0 || slice.copied >= slice.full_at;
        if full || self.blocks_left == 0 {
            self.spent |= self.blocks_left == 0;
            return Err(Pause);
        }
        Ok(self.copy_left())
    }

    /// Whole moves that it can surely afford one after the other.
    #[inline]
    pub(super) fn quota(&self) -> Quota {
        let slice = &self.slice;
        let moves = (SLICE_MOVES - slice.moves).min(self.blocks_left);
        let before_full = slice.full_at.saturating_sub(slice.copied);
        Quota {
            moves: slice.steps_left.min(moves as u64) as usize,
            units: (self.copy_left().min(before_full)).min(self.longest_whole_move),
        }
    }

    /// Pays for a part of its [`quota`](Self::quota).
    #[inline]
    pub(super) fn pay_for(&mut self, Quota { moves, units }: Quota) {
        (self.blocks_left, self.blocks_moved) =
            (self.blocks_left - moves, self.blocks_moved + moves);
        self.pay_for_copies(moves, units);
    }

    /// Pays for a move that it can [`afford`](Self::afford), or for a [`piece`](Self::piece).
    #[inline]
    pub(super) fn pay(&mut self, len: Units, arrives: bool) {
        self.blocks_left -= usize::from(arrives);
        self.blocks_moved += usize::from(arrives);
        self.pay_for_copies(1, len);
    }

    #[inline]
    fn pay_for_copies(&mut self, copies: usize, len: Units) {
        self.units_left -= u64::from(len.0);
        self.units_moved += u64::from(len.0);
        self.time_left -= len;
        self.slice.copied += len;
        self.slice.moves += copies;
        self.slice.steps_left -= copies as u64;
    }
}

#[cfg(test)]
#[cfg(feature = "std")]
mod tests {
    use super::*;

    impl Meter {
        fn whole_move(&mut self, len: Units) -> Paused<()> {
            self.afford(len).map(|()| self.pay(len, true))
        }
    }

    fn timed(budget: Budget) -> Meter {
        let mut meter = Meter::new(budget, Granule::BYTES);
        meter.start_clock(core::time::Duration::from_secs(3600), CopySpeed::GUESS);
        meter
    }

    #[test]
    fn timed_slice_ends_after_few_steps_or_one_piece_so_that_the_clock_is_read() {
        let mut meter = timed(Budget::UNLIMITED);
        assert_eq!(
            (0..1000).position(|_| meter.step().is_err()),
            Some(TIMED_SLICE_STEPS as usize)
        );
        assert!(meter.next_slice());
        assert_eq!(
            meter.piece(Units::MAX).ok().map(Units::bytes),
            Some(32 << 10)
        );
        meter.pay(TIMED_SLICE_COPY, false);
        assert!(meter.piece(Units(1)).is_err());
    }

    #[test]
    fn moves_count_as_steps_of_a_timed_slice() {
        let mut meter = timed(Budget::UNLIMITED);
        let moves = (0..1000).position(|_| meter.whole_move(Units(1)).is_err());
        assert_eq!(moves, Some(TIMED_SLICE_STEPS as usize));
        assert!(meter.measured_speed().is_some());
    }

    #[test]
    fn time_that_is_left_does_not_revive_a_spent_budget() {
        let mut meter = timed(Budget::blocks(1));
        assert!(meter.whole_move(Units(1)).is_ok() && meter.whole_move(Units(1)).is_err());
        assert!(!meter.next_slice());
    }

    #[test]
    fn move_that_lacks_only_time_gets_another_slice_if_this_one_did_anything() {
        let goes_on = |earlier_moves, len| {
            let mut meter = Meter::new(Budget::bytes(10 * UNIT), Granule::BYTES);
            meter.time_left = Units(5);
            assert!((0..earlier_moves).all(|_| meter.whole_move(Units(1)).is_ok()));
            assert!(meter.whole_move(Units(len)).is_err());
            meter.next_slice()
        };
        assert!(goes_on(1, 8) && goes_on(1, 9));
        assert!(!goes_on(1, 10) && !goes_on(0, 8));
    }
}

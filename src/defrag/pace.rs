//! Turns the time that is left into the bytes that may still be copied.
//!
//! Reading the clock costs as much as a small move, so it is read only after each *slice* of work.

use core::time::Duration;

use crate::clock::{HAS_CLOCK, Instant};
use crate::space::{Quota, UNIT, Units};

/// A slice ends after this many steps or moves,
const SLICE_STEPS: u32 = 32;
/// or once it has copied this much.
const SLICE_COPY: Units = Units(32 * 1024 / UNIT as u32);
/// A block is moved whole only if it should take at most this share of the budget.
const WHOLE_MOVE_SHARE: f32 = 0.6;
/// The least that any time buys, so that every call makes progress.
const LEAST_COPY: Units = Units(4096 / UNIT as u32);
/// A shorter copy says more about overhead than about speed.
const LEAST_SAMPLE: Units = Units(16 * 1024 / UNIT as u32);
/// Where there is no clock, a slice is taken to plan for this long.
const GUESSED_PLANNING: Duration = Duration::from_micros(2);

/// How fast this machine copies, in bytes a nanosecond.
#[derive(Clone, Copy)]
pub(crate) struct CopySpeed(f32);

impl CopySpeed {
    pub(super) const GUESS: Self = Self(4.0);
    const SLOWEST: f32 = 0.5;
    /// Copies inside the cache run faster, but the next block may be cold.
    const FASTEST: f32 = 8.0;

    /// Falls quickly and rises slowly. One slow sample may be a preemption, so it at most halves.
    fn learn(&mut self, copied: Units, took: Duration) {
        let sample = copied.bytes() as f32 / took.as_nanos().max(1) as f32;
        let sample = sample.min(Self::FASTEST);
        let speed = if sample < self.0 {
            sample.max(self.0 / 2.0)
        } else {
            self.0 + (sample - self.0) / 8.0
        };
        self.0 = speed.max(Self::SLOWEST);
    }

    fn copies_in(self, time: Duration) -> Units {
        Units::within((time.as_secs_f32() * 1e9 * self.0) as usize)
    }
}

/// The clock of one call.
pub(super) struct Pace {
    time: Duration,
    started: Instant,
    /// When the last slice ended, since `started`.
    elapsed: Duration,
    /// Without one, copies take no time.
    pub(super) speed: Option<CopySpeed>,
    /// What the time that is left can copy.
    copy_left: Units,
    slice: Slice,
}

/// The work since the clock was read.
#[derive(Default)]
struct Slice {
    steps: u32,
    copies: u32,
    copied: Units,
}

impl Pace {
    pub(super) fn start(time: Duration, speed: Option<CopySpeed>) -> Self {
        let share = |speed: CopySpeed| (speed.copies_in(time).0 as f32 * WHOLE_MOVE_SHARE) as u32;
        Self {
            time,
            started: Instant::now(),
            elapsed: Duration::ZERO,
            speed,
            copy_left: speed.map_or(Units::MAX, |speed| Units(share(speed)).max(LEAST_COPY)),
            slice: Slice::default(),
        }
    }

    pub(super) fn copy_left(&self) -> Units {
        self.copy_left
    }

    pub(super) fn longest_piece(&self) -> Units {
        self.speed
            .map_or(Units::MAX, |_| self.copy_left.min(SLICE_COPY))
    }

    /// What may be moved, after the step that was just counted, before the clock is read.
    #[inline]
    pub(super) fn rest_of_slice(&self) -> Quota {
        let blocks = (SLICE_STEPS + 1).saturating_sub(self.slice.steps) as usize;
        Quota {
            blocks,
            units: self.longest_piece(),
        }
    }

    /// Counts a step, which may go on to copy so much.
    #[inline]
    pub(super) fn has_time_for(&mut self, copy: Units) -> bool {
        self.slice.steps += 1;
        let is_full = self.slice.steps > SLICE_STEPS || self.slice.copied >= SLICE_COPY;
        let fits = |pace: &Self| copy <= pace.copy_left;
        !is_full && fits(self) || self.end_slice() && fits(self)
    }

    #[inline]
    pub(super) fn note_copies(&mut self, len: Units, copies: u32) {
        self.slice.steps += copies - 1;
        if self.speed.is_some() {
            self.copy_left = self.copy_left.saturating_sub(len);
            self.slice.copied = self.slice.copied.saturating_add(len);
            self.slice.copies += copies;
        }
    }

    /// A search leaves room in its slice for the move that it has found.
    pub(super) fn note_search(&mut self, steps: u32) {
        let room = (SLICE_STEPS - 2).saturating_sub(self.slice.steps);
        self.slice.steps += (steps / 8).min(room);
    }

    pub(super) fn note_system_call(&mut self) {
        self.slice.steps = SLICE_STEPS;
    }

    pub(super) fn extend_slice(&mut self) {
        self.slice.steps = 0;
    }

    /// Returns whether another slice would end in time.
    #[inline(never)]
    fn end_slice(&mut self) -> bool {
        let elapsed = match HAS_CLOCK {
            true => self.started.elapsed(),
            false => self.guess_elapsed(),
        };
        self.end_slice_at(elapsed)
    }

    /// Tells the time by the work that was done.
    fn guess_elapsed(&self) -> Duration {
        let copying = self.slice.copied.bytes() as f32 / CopySpeed::GUESS.0;
        self.elapsed + GUESSED_PLANNING + Duration::from_nanos(copying as u64)
    }

    fn end_slice_at(&mut self, elapsed: Duration) -> bool {
        let Slice { copies, copied, .. } = core::mem::take(&mut self.slice);
        let took = elapsed.saturating_sub(core::mem::replace(&mut self.elapsed, elapsed));
        let left = self.time.saturating_sub(elapsed);
        let Some(speed) = &mut self.speed else {
            return left > took;
        };
        let is_sample = copied >= LEAST_SAMPLE && copied.0 / copies >= LEAST_COPY.0;
        if is_sample {
            speed.learn(copied, took);
        }
        self.copy_left = speed.copies_in(left);
        match is_sample {
            true => self.copy_left >= LEAST_COPY,
            // The slice was planning or small moves, and the next will likely take as long.
            false => left > took,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn speed_falls_quickly_and_rises_slowly() {
        let learned = |start, micros| {
            let mut speed = CopySpeed(start);
            speed.learn(Units::within(48_000), Duration::from_micros(micros));
            speed.0
        };
        assert_eq!(
            [1, 8, 16, 1000].map(|micros| learned(4.0, micros)),
            [4.5, 4.25, 3.0, 2.0]
        );
        assert_eq!(learned(0.6, 1000), CopySpeed::SLOWEST);
    }

    #[test]
    fn whole_move_takes_a_share_of_the_time_but_any_time_buys_a_page() {
        let longest =
            |nanos| Pace::start(Duration::from_nanos(nanos), Some(CopySpeed(4.0))).copy_left();
        assert_eq!(longest(1).bytes(), 4096);
        assert!(longest(100_000).bytes().abs_diff(240_000) <= 32);
    }

    /// Ends the first slice of 100 µs. Returns whether another follows, and the speed.
    fn after_slice(micros: u64, bytes: usize, copies: u32) -> (bool, f32) {
        let mut pace = Pace::start(Duration::from_micros(100), Some(CopySpeed(4.0)));
        (pace.slice.copied, pace.slice.copies) = (Units::within(bytes), copies);
        let goes_on = pace.end_slice_at(Duration::from_micros(micros));
        (goes_on, pace.speed.unwrap().0)
    }

    #[test]
    fn only_long_copies_teach_the_speed() {
        assert_eq!(after_slice(20, 16 << 10, 4), (true, 2.0));
        assert_eq!(after_slice(20, 16 << 10, 5), (true, 4.0));
        assert_eq!(after_slice(20, 15 << 10, 1), (true, 4.0));
    }

    #[test]
    fn slice_starts_only_with_time_for_a_page_or_for_as_much_planning_again() {
        let after_copying = [97, 99, 101].map(|micros| after_slice(micros, 32 << 10, 1).0);
        let after_planning = [49, 50, 101].map(|micros| after_slice(micros, 0, 0).0);
        assert_eq!([after_copying, after_planning], [[true, false, false]; 2]);
    }
}

//! A logical clock, which puts the uses of assets in order without making threads take turns for it.
//!
//! The clock goes in *spans* of [`SPAN`] moments. A thread begins a span, and then counts its uses
//! off by itself until another thread begins the next. So the order is exact, and a run of uses by one
//! thread writes nothing that is shared. Threads that keep taking the span from each other share one.
//! Each one's own uses then stay in order, and those of different threads are told apart only from
//! the next span on.

#![forbid(unsafe_code)]
#![allow(
    clippy::missing_const_for_thread_local,
    reason = "on Android, clippy overlooks the `const` that is there"
)]

use core::cell::Cell;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use crate::clock::Instant;

const SPAN: u64 = 4096;
/// The low bit of a reading, which is otherwise the first moment of the span.
const SHARED: u64 = 1;
/// A thread begins a shared span once it has lost this many within this time.
const LOSSES: u32 = 64;
const LOSSES_WITHIN: Duration = Duration::from_micros(32);

/// A later use has a greater moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(pub(super) u64);

/// It has its cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Clock(AtomicU64);

std::thread_local! {
    /// The address of the clock that this thread used last, and the moment that it has got to there.
    static CLOCK: Cell<usize> = const { Cell::new(0) };
    static MOMENT: Cell<u64> = const { Cell::new(0) };
    /// How many spans it has lost to other threads, and since when.
    static LOST: Cell<Option<(u32, Instant)>> = const { Cell::new(None) };
}

impl Clock {
    /// No use from now on has an earlier moment.
    pub(super) fn now(&self) -> Moment {
        Moment(self.0.load(Relaxed) & !SHARED)
    }

    #[inline]
    pub(super) fn note_use(&self) -> Moment {
        let (reading, mut last) = (self.0.load(Relaxed), MOMENT.get());
        if CLOCK.get() != self.address() || last.wrapping_sub(reading & !SHARED) >= SPAN - 1 {
            last = self.join_or_begin(reading);
        }
        MOMENT.set(last + 1);
        Moment(last + 1)
    }

    /// Begins a span for this thread, so that every later use comes after every earlier one.
    pub(super) fn advance(&self) {
        let ended = self.0.update(Relaxed, Relaxed, next_span);
        CLOCK.set(self.address());
        MOMENT.set(next_span(ended));
    }

    /// Returns the first moment of the span that this thread counts in from now on.
    #[cold]
    fn join_or_begin(&self, reading: u64) -> u64 {
        let first = reading & !SHARED;
        // A thread that has counted in this span, or may have, must not start it again.
        let is_new_to_it = CLOCK.replace(self.address()) == self.address() && MOMENT.get() < first;
        if is_new_to_it && reading & SHARED != 0 {
            return first;
        }
        let mark = SHARED * u64::from(is_new_to_it && loses_spans_quickly());
        next_span(
            self.0
                .update(Relaxed, Relaxed, |reading| next_span(reading) | mark),
        )
    }

    #[inline]
    fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }
}

/// Counts one more loss.
fn loses_spans_quickly() -> bool {
    let (losses, since) = LOST.get().unwrap_or_else(|| (0, Instant::now()));
    LOST.set((losses < LOSSES).then_some((losses + 1, since)));
    losses == LOSSES && since.elapsed() < LOSSES_WITHIN
}

fn next_span(reading: u64) -> u64 {
    (reading & !SHARED) + SPAN
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_threads_uses_stay_in_order_through_a_shared_span_which_then_ends() {
        let clock = Clock::default();
        let mut last = clock.note_use();
        clock.0.store(2 * SPAN + SHARED, Relaxed);
        for _ in 0..3 * SPAN {
            let moment = clock.note_use();
            assert!(last < moment && moment.0 - clock.now().0 < SPAN);
            last = moment;
        }
        assert_eq!(clock.0.load(Relaxed) & SHARED, 0);
    }

    #[test]
    fn uses_stay_in_order_when_a_thread_goes_between_clocks() {
        let (clocks, mut last) = ([Clock::default(), Clock::default()], [Moment(0); 2]);
        for which in [0, 0, 0, 1, 0, 1, 1, 0] {
            let moment = clocks[which].note_use();
            assert!(core::mem::replace(&mut last[which], moment) < moment);
        }
    }
}

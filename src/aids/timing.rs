//! The mean and worst time of one kind of call.

use core::time::Duration;

/// How long one kind of call has taken, under [`Aids::timing`](super::Aids::timing).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timing {
    /// How many calls were timed.
    pub calls: u64,
    /// Their time in all.
    pub total: Duration,
    /// The slowest of them.
    pub worst: Duration,
}

impl Timing {
    /// The mean time of a call, or zero if there was none.
    #[must_use]
    pub fn mean(&self) -> Duration {
        self.total.div_f64(self.calls.max(1) as f64)
    }

    pub(crate) fn add(&mut self, call: Duration) {
        self.calls += 1;
        self.total += call;
        self.worst = self.worst.max(call);
    }
}

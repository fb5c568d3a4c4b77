//! What the ticks may move for headroom, where allocations can make their own room.
//!
//! An allocation moves blocks only when it must, and ticks also when they might have to. In a tight
//! space they would move many times as much and spare nothing. So they earn their moves as a share
//! of what is requested.

use crate::space::{Space, Units};

const EARNED_PERCENT: u64 = 35;
/// Neither savings nor debts grow past this share of the space.
const HELD_SHARE: i64 = 4;

#[derive(Clone)]
pub(super) struct Allowance {
    /// The units requested since the last [`settle`](Self::settle).
    requested: u64,
    balance: i64,
}

impl Allowance {
    pub(super) const fn new() -> Self {
        Self {
            requested: 0,
            balance: 0,
        }
    }

    #[inline]
    pub(super) fn note_request(&mut self, len: Units) {
        self.requested = self.requested.wrapping_add(len.0.into());
    }

    pub(super) fn requested(&self) -> u64 {
        self.requested
    }

    pub(super) fn spend(&mut self, moved: Units) {
        self.balance -= i64::from(moved.0);
    }

    /// Adds what was earned, and returns whether it is overdrawn.
    pub(super) fn settle(&mut self, space: &Space) -> bool {
        let earned = core::mem::take(&mut self.requested).saturating_mul(EARNED_PERCENT) / 100;
        let most = i64::from(space.bounds().len().0) / HELD_SHARE;
        self.balance = (self.balance.saturating_add_unsigned(earned)).clamp(-most, most);
        self.balance < 0
    }
}

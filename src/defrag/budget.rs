//! What a call may spend, and what it reports.

#[cfg(feature = "std")]
use core::time::Duration;

use crate::error::Obstacle;

/// The most that one call may spend on moving blocks.
///
/// A call stops at the first limit that it meets. A budget of any kind also bounds the rest of a tick:
/// merging freed blocks, searching, evicting and giving pages back. Byte and block budgets give the
/// same moves on every run.
///
/// ```
/// use reloc_heap::Budget;
///
/// let each_frame = Budget::bytes(2 << 20).and(Budget::blocks(500));
/// assert_eq!(each_frame.and(Budget::UNLIMITED), each_frame);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Budget {
    pub(crate) bytes: usize,
    pub(crate) blocks: usize,
    #[cfg(feature = "std")]
    pub(crate) time: Option<Duration>,
}

impl Budget {
    /// Moves nothing.
    pub const ZERO: Self = Self::bytes(0).and(Self::blocks(0));

    /// Has no limit.
    pub const UNLIMITED: Self = Self {
        bytes: usize::MAX,
        blocks: usize::MAX,
        #[cfg(feature = "std")]
        time: None,
    };

    /// Copies at most this many bytes, counted in whole 16-byte units.
    ///
    /// A larger block is copied over several calls.
    pub const fn bytes(bytes: usize) -> Self {
        Self {
            bytes,
            ..Self::UNLIMITED
        }
    }

    /// Moves at most this many blocks.
    pub const fn blocks(blocks: usize) -> Self {
        Self {
            blocks,
            ..Self::UNLIMITED
        }
    }

    /// Plans and copies for at most this long.
    ///
    /// The heap measures how fast it copies, and starts no copy that it expects to end late. A
    /// block that would take more than about half the time is copied over several calls. Any time
    /// above zero buys one slice of work, which takes a few microseconds.
    ///
    /// `wasm32-unknown-unknown` has no clock. There the time is estimated from the work, at 4 bytes
    /// copied a nanosecond.
    #[cfg(feature = "std")]
    pub const fn time(time: Duration) -> Self {
        Self {
            time: Some(time),
            ..Self::UNLIMITED
        }
    }

    /// Whether it buys no work at all, whatever the granule.
    #[inline]
    pub(crate) fn is_zero(self) -> bool {
        #[cfg(feature = "std")]
        if self.time == Some(Duration::ZERO) {
            return true;
        }
        self.bytes == 0 || self.blocks == 0
    }

    /// What is left once some of its time is `spent`. That buys a slice of work if the whole did.
    #[cfg(feature = "sync")]
    pub(crate) fn less_time(self, spent: Duration) -> Self {
        let rest = |time: Duration| {
            time.saturating_sub(spent)
                .max(Duration::from_nanos(1))
                .min(time)
        };
        Self {
            time: self.time.map(rest),
            ..self
        }
    }

    /// Keeps to both budgets.
    pub const fn and(self, other: Self) -> Self {
        Self {
            bytes: if self.bytes < other.bytes {
                self.bytes
            } else {
                other.bytes
            },
            blocks: if self.blocks < other.blocks {
                self.blocks
            } else {
                other.blocks
            },
            #[cfg(feature = "std")]
            time: match (self.time, other.time) {
                (Some(own), Some(theirs)) if own.as_nanos() < theirs.as_nanos() => Some(own),
                (own, None) => own,
                (_, theirs) => theirs,
            },
        }
    }
}

/// What `defrag` works towards, once every remembered request fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Goal {
    /// Headroom first, and then no holes at all. Under steady churn it spends the whole budget.
    /// A move that would break up the headroom waits for a pause of up to 16 ticks.
    #[default]
    Packed,
    /// One free range with room to spare for the largest recent request. A heap that has such a
    /// range moves nothing.
    ///
    /// A large request that does not come back is forgotten after about 200 ticks that found too little
    /// room for it. In a nearly full heap whose allocations may move blocks, the ticks leave most moves
    /// to the allocations that turn out to need them.
    Headroom,
}

/// Whether another call would help.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// The goal is reached. Until the heap changes, further calls cost O(1).
    Done,
    /// There is more to do.
    InProgress,
    /// More calls with this budget cannot help. [`Report::obstacle`] says what would.
    Blocked,
}

/// What one call of `defrag`, `make_room` or `compact` did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Report {
    /// The bytes copied, including the pieces of a block that has not arrived yet.
    pub bytes_moved: usize,
    /// The moves that gave a block a new address.
    pub blocks_moved: usize,
    /// Whether another call would help.
    pub status: Status,
    /// What stands in the way, exactly when the status is [`Blocked`](Status::Blocked).
    pub obstacle: Option<Obstacle>,
}

impl Report {
    pub(crate) const fn idle(status: Status) -> Self {
        Self {
            bytes_moved: 0,
            blocks_moved: 0,
            status,
            obstacle: None,
        }
    }

    pub(crate) const fn blocked(obstacle: Obstacle) -> Self {
        Self::idle(Status::Blocked).blocked_or(obstacle)
    }

    /// Makes it `Blocked`, by `obstacle` unless it names another.
    pub(crate) const fn blocked_or(mut self, obstacle: Obstacle) -> Self {
        self.status = Status::Blocked;
        if self.obstacle.is_none() {
            self.obstacle = Some(obstacle);
        }
        self
    }

    /// Adds the moves of an `earlier` part of the same call.
    pub(crate) const fn after(mut self, earlier: Self) -> Self {
        self.bytes_moved = self.bytes_moved.saturating_add(earlier.bytes_moved);
        self.blocks_moved += earlier.blocks_moved;
        self
    }

    /// For a status other than `Blocked`.
    pub(crate) const fn with_status(self, status: Status) -> Self {
        Self {
            status,
            obstacle: None,
            ..self
        }
    }
}

//! Debugging aids: guard bytes, fill bytes, leak reports, scrambling and timing.
//!
//! The feature `debug` compiles the aids in, and changes nothing until an allocator is given an
//! [`Aids`] value that turns some on.
//!
//! Damage that an allocator meets on its own way, in a free, a move or an allocation, is a panic
//! whose message is the [`Corruption`]. `check` returns the same report as an error. An allocator lets go of
//! its lock before it panics, so a panic hook can still call `stats`, `check` or `leak_report` on it.

#![forbid(unsafe_code)]

mod corruption;
mod leaks;
mod timing;

pub use corruption::{Corruption, Damage};
pub use leaks::{Leak, LeakReport};
pub use timing::Timing;

/// The byte in memory that was handed out uninitialised, under [`Aids::fill`].
pub const FRESH_BYTE: u8 = 0xCD;
/// The byte in freed memory and in the range that a move left, under [`Aids::fill`].
pub const FREED_BYTE: u8 = 0xDD;
/// The byte on both sides of a block, under [`Aids::guards`].
pub const GUARD_BYTE: u8 = 0xFD;

/// Which aids an allocator uses. An allocator ignores those that do not apply to it.
///
/// With any aid on, the allocator also notes the source line of each allocation, for its reports.
///
/// ```
/// use reloc_heap::aids::Aids;
///
/// let hunting_corruption = Aids::NONE.guards(true).fill(true);
/// assert_ne!(hunting_corruption, Aids::NONE);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[must_use]
pub struct Aids {
    pub(crate) guards: bool,
    pub(crate) fill: bool,
    pub(crate) leaks: bool,
    pub(crate) scramble: bool,
    pub(crate) timing: bool,
}

impl Aids {
    /// Every aid off.
    pub const NONE: Self = Self {
        guards: false,
        fill: false,
        leaks: false,
        scramble: false,
        timing: false,
    };

    /// Puts [`GUARD_BYTE`]s around each block, and checks them on free, on a move and in `check`.
    /// The guards take capacity.
    pub const fn guards(mut self, on: bool) -> Self {
        self.guards = on;
        self
    }

    /// Fills uninitialised memory with [`FRESH_BYTE`] and freed memory with [`FREED_BYTE`], and
    /// catches a write to freed memory when the range is next used.
    pub const fn fill(mut self, on: bool) -> Self {
        self.fill = on;
        self
    }

    /// Notes the source line of each allocation, for the [`LeakReport`].
    pub const fn leaks(mut self, on: bool) -> Self {
        self.leaks = on;
        self
    }

    /// Makes every `defrag` move every block that is not pinned, whatever its budget, so that a
    /// cached raw pointer fails on the first frame.
    pub const fn scramble(mut self, on: bool) -> Self {
        self.scramble = on;
        self
    }

    /// Keeps the mean and worst [`Timing`] of allocations and ticks.
    pub const fn timing(mut self, on: bool) -> Self {
        self.timing = on;
        self
    }
}

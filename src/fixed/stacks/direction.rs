//! The two directions that a stack can grow in.

#![forbid(unsafe_code)]

use core::ops::Range;

use crate::fixed::backing::Address;

/// The end of the bytes that a stack starts from. Its *bottom* is there, and *up* is away from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Low,
    High,
}

impl Direction {
    #[inline]
    pub(super) fn up(self, from: Address, by: usize) -> Address {
        match self {
            Self::Low => from + by,
            Self::High => from - by,
        }
    }

    #[inline]
    pub(super) fn down(self, from: Address, by: usize) -> Address {
        match self {
            Self::Low => from - by,
            Self::High => from + by,
        }
    }

    #[inline]
    pub(super) fn is_above(self, this: Address, that: Address) -> bool {
        match self {
            Self::Low => this > that,
            Self::High => this < that,
        }
    }

    /// The edge of `range` that is nearer the bottom.
    #[inline]
    pub(super) fn foot(self, range: &Range<Address>) -> Address {
        match self {
            Self::Low => range.start,
            Self::High => range.end,
        }
    }

    /// The edge of `range` that is further from the bottom.
    #[inline]
    pub(super) fn head(self, range: &Range<Address>) -> Address {
        match self {
            Self::Low => range.end,
            Self::High => range.start,
        }
    }

    #[inline]
    pub(super) fn between(self, foot: Address, head: Address) -> Range<Address> {
        match self {
            Self::Low => foot..head,
            Self::High => head..foot,
        }
    }
}

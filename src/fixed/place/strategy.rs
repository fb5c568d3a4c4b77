//! What the ways of placing blocks have in common.

use core::alloc::Layout;
use core::num::NonZeroUsize;
use core::ops::Range;

use crate::check::CheckError;
use crate::fixed::backing::{Address, Records};

pub(super) const WORD: usize = size_of::<usize>();

/// Every block with a header is aligned to this, as C's `malloc` promises.
pub(in crate::fixed) const GRAIN: usize = 16;

/// A block that was just placed.
#[derive(Clone, Copy)]
pub(in crate::fixed) struct Placed {
    pub(in crate::fixed) block: Address,
    /// The bytes that it takes, with its rounding and header.
    pub(in crate::fixed) cost: NonZeroUsize,
}

impl Placed {
    /// No block costs nothing, and knowing that lets the result travel in two registers.
    #[inline]
    pub(super) fn at(block: Address, cost: usize) -> Option<Self> {
        NonZeroUsize::new(cost).map(|cost| Self { block, cost })
    }
}

/// A way to place blocks that are freed in any order, by address alone. Its caller adds up their costs.
pub(in crate::fixed) trait Strategy {
    fn place(&mut self, records: Records<'_>, layout: Layout) -> Option<Placed>;

    /// Returns what the block cost.
    fn free(&mut self, records: Records<'_>, block: Address) -> usize;

    /// Makes `block` hold `size` bytes where it is, if it can, and returns the change in its cost.
    /// A shrink always can.
    fn resize(&mut self, records: Records<'_>, block: Address, size: usize) -> Option<isize>;

    /// The bytes that `block` can hold.
    fn usable_size(&self, records: Records<'_>, block: Address) -> usize;

    /// Addresses that no block or record has used. If the next block is larger than a slot, placing
    /// or resizing it writes nothing inside it.
    fn never_used(&self) -> Range<Address>;

    /// Walks every record, and returns what the live blocks cost.
    fn check(&self, records: Records<'_>) -> Result<usize, CheckError>;
}

pub(super) fn ensure(holds: bool, address: Address) -> Result<(), CheckError> {
    holds.then_some(()).ok_or(CheckError::Header { address })
}

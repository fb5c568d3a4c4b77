//! An offset heap's figures, its map and its check.

use core::fmt;

use super::handle::OffsetHandle;
use super::heap::OffsetHeap;
use crate::check::CheckError;
use crate::space::{Piece, Units};

/// An [`OffsetHeap`]'s figures at one moment, from [`OffsetHeap::stats`].
///
/// They are named as in [`Stats`](crate::Stats). Except for `metadata_bytes`, the sizes are in the
/// unit of the offsets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct OffsetStats {
    /// What the blocks can take. It is `used_bytes + in_flight_bytes + free_bytes`.
    pub capacity: u64,
    /// What they take, each rounded up to the granule.
    pub used_bytes: u64,
    /// What was freed or left, and may still be read by a frame in flight.
    pub in_flight_bytes: u64,
    /// The rest, including the padding that alignment forces.
    pub free_bytes: u64,
    /// The most that `used_bytes` has been.
    pub peak_used_bytes: u64,
    /// The largest free range. So much, at an alignment of 1, allocates with no move.
    pub largest_free: u64,
    /// The live blocks.
    pub blocks: usize,
    /// The blocks that hold a pin.
    pub pinned_blocks: usize,
    /// The free ranges, not counting the one at the top.
    pub holes: usize,
    /// The bytes of main memory that are reserved for records.
    pub metadata_bytes: usize,
    /// What defragmenting and making room have copied so far.
    pub bytes_moved: u64,
    /// How many times they have given a block a new offset.
    pub blocks_moved: u64,
    /// How many allocations and resizes were refused for want of room or of a handle.
    pub refusals: u64,
    /// The copies that wait for [`take_copies`](OffsetHeap::take_copies).
    pub untaken_copies: usize,
}

/// A block or a range between blocks, from [`OffsetHeap::walk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct OffsetSpan {
    /// Where it starts.
    pub offset: u64,
    /// Its length, a multiple of the granule.
    pub len: u64,
    /// What is there.
    pub kind: OffsetSpanKind,
}

/// What an [`OffsetSpan`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OffsetSpanKind {
    /// A live block.
    #[non_exhaustive]
    Block {
        /// Its handle.
        handle: OffsetHandle,
        /// Whether it holds a pin.
        pinned: bool,
    },
    /// A hole, or the range at the top.
    Free,
    /// A range that was freed or left, and may still be read by a frame in flight.
    InFlight,
}

/// Inspection.
impl OffsetHeap {
    /// The number of live blocks.
    #[must_use]
    pub fn len(&self) -> usize {
        self.placement.table().len()
    }

    /// Whether no block is live.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The figures, cheap enough for every frame.
    #[must_use]
    pub fn stats(&self) -> OffsetStats {
        let (space, granule) = (self.placement.space(), self.copies.granule);
        let ((largest_free, holes), totals) = (space.survey(), self.placement.totals());
        OffsetStats {
            capacity: granule.measure(space.bounds().len()),
            used_bytes: granule.measure(space.used()),
            in_flight_bytes: granule.measure(space.in_flight()),
            free_bytes: granule.measure(space.free()),
            peak_used_bytes: granule.measure(space.peak_used()),
            largest_free: granule.measure(largest_free),
            blocks: self.len(),
            pinned_blocks: space.pinned_blocks(),
            holes,
            metadata_bytes: space.reserved_bytes(),
            bytes_moved: totals.units_moved.saturating_mul(granule.measure(Units(1))),
            blocks_moved: totals.blocks_moved,
            refusals: self.placement.refusals(),
            untaken_copies: self.copies.len(),
        }
    }

    /// The blocks and the ranges between them in order, for drawing a map. Together they cover the
    /// capacity. Empty blocks do not appear.
    pub fn walk(&self) -> impl Iterator<Item = OffsetSpan> {
        self.placement
            .space()
            .walk()
            .map(|(piece, extent)| OffsetSpan {
                offset: self.copies.position(extent.start),
                len: self.copies.granule.measure(extent.len()),
                kind: match piece {
                    Piece::Free => OffsetSpanKind::Free,
                    Piece::InFlight => OffsetSpanKind::InFlight,
                    Piece::Block(key) => OffsetSpanKind::Block {
                        handle: OffsetHandle::of(key),
                        pinned: self.placement.table().pins(key.index) > 0,
                    },
                },
            })
    }

    /// Walks every invariant of the records, in time proportional to the blocks.
    ///
    /// # Errors
    /// The first thing found wrong, which is a fault in this crate.
    pub fn check(&self) -> Result<(), CheckError> {
        (self.placement.space().check()).map_err(|invariant| CheckError::Records { invariant })
    }
}

impl fmt::Debug for OffsetHeap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stats = self.stats();
        f.debug_struct("OffsetHeap")
            .field("capacity", &stats.capacity)
            .field("used", &stats.used_bytes)
            .field("largest_free", &stats.largest_free)
            .field("blocks", &stats.blocks)
            .finish_non_exhaustive()
    }
}

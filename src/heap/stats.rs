//! The heap's figures, its map and its check.

use core::fmt;

use super::contents::Contents;
use super::state::Heap;
use crate::check::CheckError;
use crate::error::ByteSize;
use crate::space::{Piece, UNIT};

/// A heap's figures at one moment, from [`Heap::stats`]. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Stats {
    /// What movable blocks can take. It is `used_bytes + free_bytes`.
    pub capacity: usize,
    /// What they take, each rounded up to 16.
    pub used_bytes: usize,
    /// The rest, including the padding that alignment forces.
    pub free_bytes: usize,
    /// The most that `used_bytes` has been.
    pub peak_used_bytes: usize,
    /// The largest free range. So many bytes, at an alignment of 16, allocate with no move.
    pub largest_free: usize,
    /// The live blocks.
    pub blocks: usize,
    /// The blocks that hold a pin.
    pub pinned_blocks: usize,
    /// The free ranges, not counting the one at the top.
    pub holes: usize,
    /// What is reserved for records, outside the capacity. It never changes, except in an elastic
    /// heap, where it is the memory that the records take.
    pub metadata_bytes: usize,
    /// What the heap holds of the system's memory: the pages that blocks have used and that were not
    /// given back, the pinned region, and the records.
    pub footprint_bytes: usize,
    /// What defragmenting and making room have copied so far.
    pub bytes_moved: u64,
    /// How many times they have given a block a new address.
    pub blocks_moved: u64,
    /// How many allocations and resizes were refused for want of bytes, a range or a slot.
    pub refusals: u64,
    /// The pinned region, with the blocks that [`pin_long`](Heap::pin_long) has moved. Of the other figures,
    /// only the footprint and the counts of blocks and refusals include it.
    pub pinned_region: crate::fixed::Stats,
}

impl Stats {
    /// The share of the free bytes that lies outside the largest free range, from 0 to 100.
    ///
    /// It is 0 when all free bytes are in one range, and when none are free.
    #[must_use]
    pub fn fragmentation_percent(&self) -> f64 {
        let scattered = self.free_bytes.saturating_sub(self.largest_free);
        100.0 * scattered as f64 / self.free_bytes.max(1) as f64
    }
}

/// A block or a free range, from [`Heap::walk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Span {
    /// Where it starts, in bytes from the bottom of the heap.
    pub offset: usize,
    /// Its size in bytes, a multiple of 16.
    pub len: usize,
    /// What is there.
    pub kind: SpanKind,
}

/// What a [`Span`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SpanKind {
    /// A live block.
    #[non_exhaustive]
    Block {
        /// Its handle, as from [`Handle::to_bits`](crate::Handle::to_bits).
        handle_bits: u64,
        /// Whether it holds a pin.
        pinned: bool,
    },
    /// A hole, or the range at the top.
    Free,
}

/// Inspection.
impl Heap {
    /// The heap's figures, cheap enough for every frame.
    ///
    /// The cost does not grow with the blocks. It looks at the small freed blocks that are kept for
    /// reuse, at most 8,192, and now and then at the holes within 3% of the largest.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let (space, Contents { bytes, types, .. }) = (self.space(), &self.contents);
        let ((largest_free, holes), totals) = (space.survey(), self.placement.totals());
        let records_footprint = space.footprint_bytes() + types.reserved_bytes();
        let (own, shared) = (bytes.pinned().stats(), space.pinned_end());
        Stats {
            capacity: self.capacity(),
            used_bytes: space.used().bytes(),
            free_bytes: space.free().bytes(),
            peak_used_bytes: space.peak_used().bytes(),
            largest_free: largest_free.bytes(),
            blocks: self.len(),
            pinned_blocks: space.pinned_blocks(),
            holes,
            metadata_bytes: match self.placement.is_elastic() {
                true => records_footprint,
                false => space.reserved_bytes() + types.reserved_bytes(),
            },
            footprint_bytes: bytes.region.footprint_bytes() + records_footprint,
            bytes_moved: totals.units_moved * UNIT as u64,
            blocks_moved: totals.blocks_moved,
            refusals: self.placement.refusals(),
            pinned_region: crate::fixed::Stats {
                capacity: own.capacity + shared.extent.len().bytes(),
                used_bytes: own.used_bytes + shared.used.bytes(),
                peak_used_bytes: own.peak_used_bytes + shared.peak_used.bytes(),
                refusals: own.refusals + self.placement.pinned_refusals(),
            },
        }
    }

    /// The blocks and free ranges in address order, for drawing a map. Together they cover the
    /// capacity. Empty blocks and the pinned region do not appear.
    ///
    /// ```
    /// use reloc_heap::{Heap, SpanKind};
    ///
    /// let mut heap = Heap::new(64)?;
    /// let (first, _second) = (heap.insert(1_u128)?, heap.insert(2_u128)?);
    /// heap.free(first)?;
    /// let cell = |kind| if kind == SpanKind::Free { "." } else { "#" };
    /// let map: String = heap.walk().map(|span| cell(span.kind).repeat(span.len / 16)).collect();
    /// assert_eq!(map, ".#..");
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn walk(&self) -> impl Iterator<Item = Span> {
        let space = self.space();
        space.walk().map(|(piece, extent)| Span {
            offset: (extent.start - space.bounds().start).bytes(),
            len: extent.len().bytes(),
            kind: match piece {
                Piece::Block(key) => SpanKind::Block {
                    handle_bits: key.bits(),
                    pinned: space.table().pins(key.index) > 0,
                },
                Piece::Free | Piece::InFlight => SpanKind::Free,
            },
        })
    }

    /// Walks every invariant of the records, and the guards and fill bytes if those aids are on.
    /// It takes time in proportion to the blocks, and with the fill aid to the free bytes.
    ///
    /// # Errors
    /// The first thing found wrong. Safe code cannot cause one.
    pub fn check(&self) -> Result<(), CheckError> {
        let Contents {
            bytes,
            types,
            hooks,
            ..
        } = &self.contents;
        (self.space().check()).map_err(|invariant| CheckError::Records { invariant })?;
        hooks.checks.check(bytes, types, self.space())?;
        bytes.pinned().check()
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stats = self.stats();
        f.debug_struct("Heap")
            .field("capacity", &ByteSize::of(stats.capacity))
            .field("used", &ByteSize::of(stats.used_bytes))
            .field("largest_free", &ByteSize::of(stats.largest_free))
            .field("blocks", &stats.blocks)
            .field("holes", &stats.holes)
            .field("pinned_blocks", &stats.pinned_blocks)
            .field("goal", &self.placement.goal())
            .finish_non_exhaustive()
    }
}

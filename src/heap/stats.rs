//! The heap's figures, and its map.

#![forbid(unsafe_code)]

use super::Heap;
use super::table::Key;
use crate::defrag::Defragmenter;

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
    /// What is reserved for records, outside the capacity. It never changes.
    pub metadata_bytes: usize,
    /// What defragmenting and making room have copied so far.
    pub bytes_moved: u64,
    /// How many times they have given a block a new address.
    pub blocks_moved: u64,
    /// How many allocations and resizes were refused for want of bytes, a range or a slot.
    pub refusals: u64,
    /// The pinned region. Of the other figures, only the counts of blocks and refusals include it.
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
    /// The cost does not grow with the blocks. It looks at the small blocks freed since the last
    /// tick, at most 8,192, and now and then at the holes within 3% of the largest.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let survey = self.space.survey();
        Stats {
            capacity: self.capacity(),
            used_bytes: self.space.used().bytes(),
            free_bytes: self.space.free().bytes(),
            peak_used_bytes: self.space.peak_used().bytes(),
            largest_free: survey.largest_free.bytes(),
            blocks: self.len(),
            pinned_blocks: self.space.pinned_blocks(),
            holes: survey.holes,
            metadata_bytes: self.table.reserved_bytes()
                + self.space.reserved_bytes()
                + self.types.reserved_bytes()
                + Defragmenter::RESERVED_BYTES,
            bytes_moved: self.bytes_moved,
            blocks_moved: self.blocks_moved,
            refusals: self.refusals,
            pinned_region: self.pinned.stats(),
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
        self.space.walk().map(|(id, extent)| Span {
            offset: (extent.start - self.space.bounds().start).bytes(),
            len: extent.len().bytes(),
            kind: id.map_or(SpanKind::Free, |id| SpanKind::Block {
                handle_bits: self.table.handle_bits(Key::of(id, self.space[id].tag)),
                pinned: self.space[id].pins > 0,
            }),
        })
    }

    /// The bytes of a live block's contents.
    pub(super) fn size_of(&self, key: Key) -> usize {
        let slot = self.table.slot(key);
        slot.count() * self.types[slot.kind()].element_bytes
    }
}

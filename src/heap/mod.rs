//! The heap: types, the handle table and pins. It carries out moves and patches the table.
//!
//! Invariants, on which every `unsafe` block in this module rests:
//! 1. **Typed.** A slot whose type is `T` points to an initialised, aligned `T` of the slot's
//!    count. The one exception is a block being filled, which no handle names yet.
//! 2. **Disjoint.** The contents of live blocks do not overlap, and lie inside the region. That is
//!    the space's invariant, and each slot points into its own record's extent.
//! 3. **Borrowed.** References to contents borrow the heap, and whatever moves or frees takes
//!    `&mut self`. A pinned block is neither moved nor freed, so raw pointers to it stay good.
//! 4. **Whole.** Code of the user (`Drop`, `Clone`, iterators, callbacks) runs only while the space,
//!    the table and the bytes agree, so a panic leaves a usable heap.
//! 5. **Watched.** Whoever may change a block's contents tells the defragmenter first, so a copy in
//!    pieces never completes with a stale piece.

mod access;
#[cfg(feature = "debug")]
mod aids;
mod builder;
mod bytes;
mod check;
#[cfg(feature = "cli")]
mod dry;
mod insert;
mod layers;
mod moving;
mod observe;
mod pin;
mod pinned_region;
mod place;
mod remove;
mod resize;
#[cfg(any(asan, feature = "debug"))]
mod shadow;
mod stats;
mod storable;
mod table;
#[cfg(test)]
mod tests;
mod types;

use core::fmt;

use crate::defrag::{Budget, Defragmenter};
use crate::error::ByteSize;
use crate::fixed::{PinnedCore, Stamp};
use crate::space::Space;
pub use builder::HeapBuilder;
use bytes::Bytes;
#[cfg(feature = "cli")]
pub use dry::DryHeap;
pub use observe::Moved;
use observe::Observers;
#[cfg(feature = "std")]
pub(crate) use observe::{Event, Journal};
pub use stats::{Span, SpanKind, Stats};
pub use storable::Storable;
pub(crate) use storable::sealed::Elements;
use table::Table;
use types::Types;

/// A compacting heap of a fixed capacity, whose blocks are named by [`Handle`](crate::Handle)s.
///
/// A block holds a value, a slice, a string or raw bytes. Its size rounds up to 16 bytes, and it
/// has no header. Blocks move when [`defrag`](Self::defrag) runs, or when an allocation has to make
/// room. The borrow checker sees to it that no reference is alive then.
///
/// ```
/// use reloc_heap::{Budget, Heap};
///
/// let mut heap = Heap::new(1 << 20)?;
/// let mesh = heap.insert_slice(&[0.5_f32; 900])?;
/// let name = heap.insert_str("teapot")?;
/// heap.free(mesh)?;
///
/// let report = heap.defrag(Budget::bytes(64 << 10));
/// assert_eq!(report.blocks_moved, 1);
/// assert_eq!(&heap[name], "teapot");
/// assert_eq!(heap.get(mesh), None);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
///
/// # Complexity
///
/// Allocation, free and look-up are O(1). An allocation that finds no hole makes room, for as long
/// as [`alloc_budget`](HeapBuilder::alloc_budget) allows. Once it is built, the heap never calls
/// the global allocator to allocate, free, look up or defragment.
///
/// # Limits
///
/// | what | limit |
/// |---|---|
/// | capacity, with the pinned region | [`MAX_CAPACITY`](Self::MAX_CAPACITY) |
/// | one block | the capacity, and fewer than 2⁴⁸ elements |
/// | alignment | [`MAX_ALIGN`](Self::MAX_ALIGN) |
/// | blocks | [`max_blocks`](HeapBuilder::max_blocks), at most [`MAX_BLOCKS`](Self::MAX_BLOCKS) |
/// | distinct types | [`max_types`](HeapBuilder::max_types) |
/// | pins on one block | 65,535 |
///
/// The records take 48 bytes for each of `max_blocks`, and about 59 KiB for the heap.
pub struct Heap {
    table: Table,
    space: Space,
    /// Runs on the top of `bytes`, so it is dropped first.
    pinned: PinnedCore<'static>,
    bytes: Bytes,
    types: Types,
    defrag: Defragmenter,
    /// Blocks up to this size take the short way. Zero while anything watches allocations.
    quick_bytes: usize,
    alloc_budget: Budget,
    bytes_moved: u64,
    blocks_moved: u64,
    refusals: u64,
    observers: Observers,
    stamp: Stamp,
    #[cfg(feature = "debug")]
    aids: aids::HeapAids,
}

impl Heap {
    /// The most bytes that a heap and its pinned region can hold together: 63 GiB on a 64-bit
    /// target.
    pub const MAX_CAPACITY: usize = if usize::BITS >= 64 {
        (63_u64 << 30) as usize
    } else {
        isize::MAX as usize - Self::MAX_ALIGN
    };

    /// The largest alignment of a block: 2 MiB.
    pub const MAX_ALIGN: usize = 2 << 20;

    /// The largest [`max_blocks`](HeapBuilder::max_blocks): 2³¹.
    pub const MAX_BLOCKS: usize = 1 << 31;

    /// The bytes that blocks can take, not counting the pinned region.
    #[must_use]
    pub fn capacity(&self) -> usize {
        self.space.bounds().len().bytes()
    }

    /// The number of live blocks.
    #[must_use]
    pub fn len(&self) -> usize {
        self.table.len() - self.space.parked_blocks()
    }

    /// Whether no block is live.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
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
            .field("goal", &self.defrag.goal())
            .finish_non_exhaustive()
    }
}

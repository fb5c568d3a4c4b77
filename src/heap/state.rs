//! What a heap is made of.

use core::ptr::NonNull;

use super::alignment::AlignmentLimit;
use super::bytes::MAX_ALIGN;
use super::contents::Contents;
use super::slow_path::SlowPathFlags;
use super::storable::Storable;
use super::types::{built_in, count_in};
use crate::fixed::Stamp;
use crate::handle::Handle;
use crate::placement::Placement;
use crate::space::{Block, Key, Space, Table};

/// A compacting heap, whose blocks are named by [`Handle`](crate::Handle)s.
///
/// [`Heap::elastic`] makes one that grows and shrinks with its blocks, and [`Heap::new`] one of a
/// fixed capacity.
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
/// as [`alloc_budget`](crate::HeapBuilder::alloc_budget) allows. Once it is built, the heap never calls
/// the global allocator to allocate, free, look up or defragment.
///
/// # Limits
///
/// | what | limit |
/// |---|---|
/// | capacity, with the pinned region | [`MAX_CAPACITY`](Self::MAX_CAPACITY) |
/// | one block | the capacity, and fewer than 2⁴⁸ elements |
/// | alignment | [`MAX_ALIGN`](Self::MAX_ALIGN). Less in a [lent buffer](crate::HeapBuilder::from_buffer), and without virtual memory the capacity rounded up to a power of two. |
/// | blocks | [`max_blocks`](crate::HeapBuilder::max_blocks), at most [`MAX_BLOCKS`](Self::MAX_BLOCKS) |
/// | distinct types | [`max_types`](crate::HeapBuilder::max_types) |
/// | pins on one block | 65,535 |
///
/// The records take 24 bytes for each block and for each hole, and about 25 KiB for the heap.
pub struct Heap {
    pub(super) placement: Placement,
    pub(super) contents: Contents,
    pub(super) alignment: AlignmentLimit,
    /// Whether the pinned region is the placement's pinned end, and has no bytes of its own.
    pub(super) shares_capacity: bool,
    /// Tells this heap's snapshots from another's.
    pub(super) identity: Stamp,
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
    pub const MAX_ALIGN: usize = MAX_ALIGN;

    /// The largest [`max_blocks`](crate::HeapBuilder::max_blocks): 2³¹.
    pub const MAX_BLOCKS: usize = 1 << 31;

    /// The bytes that blocks can take, not counting the pinned region. That of an
    /// [elastic](Self::elastic) heap follows its blocks.
    #[must_use]
    pub fn capacity(&self) -> usize {
        self.space().bounds().len().bytes()
    }

    /// The number of live blocks.
    #[must_use]
    pub fn len(&self) -> usize {
        self.table().len()
    }

    /// Whether no block is live.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(super) fn space(&self) -> &Space {
        self.placement.space()
    }

    #[inline]
    pub(super) fn table(&self) -> &Table {
        self.placement.table()
    }

    #[inline]
    pub(super) fn slow_path(&self) -> &SlowPathFlags {
        self.contents.stores.slow_path()
    }

    /// The handle's block, if it is live and a `T`.
    #[inline]
    pub(super) fn resolve<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<(Key, Block)> {
        let key = Key::of(handle);
        let block = self.table().get(key, built_in::<T>())?;
        self.contents
            .types
            .is::<T>(block.header.tag)
            .then_some((key, block))
    }

    pub(super) fn blocks_of<T: Storable + ?Sized>(&self) -> impl Iterator<Item = (Key, Block)> {
        let blocks = self.table().iter();
        blocks.filter(|(_, block)| self.contents.types.is::<T>(block.header.tag))
    }

    #[inline]
    pub(super) fn pointer<T: Storable + ?Sized>(&self, block: Block) -> NonNull<T> {
        T::pointer_to_run(
            self.contents.bytes.pointer(block.offset),
            count_in::<T>(block),
        )
    }
}

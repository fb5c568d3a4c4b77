//! What a heap is made of.

use core::ptr::NonNull;

use super::alignment::AlignmentLimit;
use super::bytes::MAX_ALIGN;
use super::contents::Contents;
use super::registry::Registry;
use super::storable::Storable;
use crate::fixed::Stamp;
use crate::handle::Handle;
use crate::placement::{Key, LONGEST_PARKED, Ledger, Placement, Slot};
use crate::space::Units;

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
/// The records take 48 bytes for each of `max_blocks`, and about 40 KiB for the heap.
pub struct Heap {
    pub(super) placement: Placement,
    pub(super) contents: Contents,
    /// Blocks up to this length take the short way. Zero while anything watches allocations.
    pub(super) quick_len: Units,
    pub(super) alignment: AlignmentLimit,
    /// Tells this heap's snapshots from another's.
    pub(super) identity: Stamp,
    #[cfg_attr(not(feature = "std"), expect(dead_code))]
    pub(super) registry: Registry,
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
        self.ledger().space().bounds().len().bytes()
    }

    /// The number of live blocks.
    #[must_use]
    pub fn len(&self) -> usize {
        self.ledger().len()
    }

    /// Whether no block is live.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(super) fn ledger(&self) -> &Ledger {
        self.placement.ledger()
    }

    /// The key and slot of the handle's block, if it is live and a `T`.
    #[inline]
    pub(super) fn resolve<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<(Key, Slot)> {
        let key = Key::of(handle);
        let wanted = self.contents.types.wanted::<T>();
        Some((key, self.ledger().get_as(key, wanted)?))
    }

    /// The key of a live block of any type.
    pub(super) fn resolve_bits(&self, handle_bits: u64) -> Option<Key> {
        let key = Key::of(Handle::<()>::from_bits(handle_bits));
        self.ledger().get(key)?.is_live().then_some(key)
    }

    pub(super) fn blocks_of<T: Storable + ?Sized>(&self) -> impl Iterator<Item = (Key, Slot)> {
        let blocks = self.ledger().iter();
        blocks.filter(|(_, slot)| self.contents.types.is::<T>(slot.label.kind()))
    }

    #[inline]
    pub(super) fn pointer<T: Storable + ?Sized>(&self, slot: Slot) -> NonNull<T> {
        T::pointer_to_run(self.contents.bytes.pointer(slot.offset), slot.count())
    }

    /// The short ways skip the hooks, so they are open only while nothing needs one.
    pub(super) fn choose_paths(&mut self) {
        let is_hooked = cfg!(asan) || self.contents.journal.is_on() || self.contents.aids.any();
        self.quick_len = if is_hooked {
            Units::ZERO
        } else {
            LONGEST_PARKED
        };
    }
}

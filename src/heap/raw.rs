//! Blocks of any type by their keys, for a layer whose threads reach them without the heap.
//!
//! Nothing here makes a reference into a block.

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::contents::{Contents, GateOwner};
use super::state::Heap;
use crate::defrag::{Budget, Need, Report};
use crate::error::Error;
use crate::placement::{Placement, RangePlan};
use crate::space::{Block, Extent, Flags, Key, Tag, Units};

/// A live block of any type.
#[derive(Clone, Copy)]
pub(crate) struct RawBlock {
    pub(crate) key: Key,
    pub(crate) type_id: TypeId,
    pub(crate) tag: Tag,
    /// Whether a shared reference cannot change it.
    pub(crate) is_plain: bool,
    pub(crate) is_pinned: bool,
    pub(crate) start: NonNull<u8>,
    pub(crate) count: usize,
}

impl Heap {
    /// The records, which tell where each block lies.
    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    pub(crate) fn planning(&mut self) -> Planning<'_> {
        Planning(self)
    }

    /// From now on the heap moves a block only with its lock held. Freeing, resizing and `&mut` access
    /// do not take that lock.
    pub(crate) fn set_gate(&mut self, gate: Option<GateOwner>) {
        #[cfg(feature = "debug")]
        {
            self.contents.aids.holds_reports = gate.is_some();
        }
        // The old locks alone know whether the pieces that were copied are still true.
        self.placement.cancel_copy();
        self.contents.gate = gate;
    }

    pub(crate) fn raw_blocks(&self) -> impl Iterator<Item = RawBlock> {
        (self.table().iter()).map(|(key, block)| self.describe(key, block))
    }

    pub(crate) fn raw_block(&self, key: Key) -> Option<RawBlock> {
        Some(self.describe(key, self.table().get(key, None)?))
    }

    /// Pins a live block, unless it has all the pins that it can hold.
    pub(crate) fn pin_raw(&mut self, key: Key) {
        _ = self.placement.pin(key);
    }

    /// Like [`resize`](Self::resize) for a live block of uninitialised bytes, but writes nothing.
    pub(crate) fn resize_raw(&mut self, key: Key, len: usize) -> Result<(), Error> {
        let refit = self.refit::<[MaybeUninit<u8>]>(key, len)?;
        self.announce_resize(refit);
        Ok(())
    }

    /// The range that a new block of `layout` takes, or the one that is `growing` to it. The alignment is
    /// at most [`Heap::MAX_ALIGN`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> Need {
        let is_placed = |&key: &Key| {
            (self.table().get(key, None)).is_some_and(|it| it.header.flags.is_placed())
        };
        Need {
            request: self.request_for(layout),
            growing: growing.filter(is_placed),
        }
    }

    /// What the debug checks have found. In a shared heap they do not panic, and leave that to the caller.
    #[cfg(feature = "debug")]
    #[inline]
    pub(crate) fn take_damage(&mut self) -> Option<crate::aids::Corruption> {
        let contents = &mut self.contents;
        (contents.aids.any()).then(|| contents.aids.take_damage(&mut contents.bytes))?
    }

    /// Has the reports of the debug checks name this line for a live block.
    #[cfg(feature = "debug")]
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static core::panic::Location<'static>) {
        self.contents.aids.set_line(key, line);
    }

    fn describe(&self, key: Key, block: Block) -> RawBlock {
        let (tag, types) = (block.header.tag, &self.contents.types);
        RawBlock {
            key,
            type_id: types[tag].id,
            tag,
            is_plain: types[tag].plain,
            is_pinned: block.header.flags.has(Flags::PINNED),
            start: self.contents.bytes.pointer(block.offset),
            count: types.count_of(block),
        }
    }
}

/// The calls that plan and make moves. None reads, resizes or frees a block that a guard can have, and
/// each move takes its block's lock, so they are safe while guards are out.
///
/// Each does what the call of that name on [`Heap`] or [`Placement`] does.
pub(crate) struct Planning<'heap>(&'heap mut Heap);

impl Planning<'_> {
    pub(crate) fn defrag(self, budget: Budget) -> Report {
        self.0.defrag(budget)
    }

    pub(crate) fn make_room(self, layout: Layout, budget: Budget) -> Report {
        self.0.make_room(layout, budget)
    }

    pub(crate) fn compact(self) -> Report {
        self.0.compact()
    }

    pub(crate) fn trim(self) -> usize {
        self.0.trim()
    }

    pub(crate) fn try_moves(self, need: Need, budget: Budget, spared: Extent) {
        (self.0.placement).try_moves(&mut self.0.contents, need, budget, spared);
    }

    pub(crate) fn follow(self, need: Need, plan: RangePlan, evacuee: Option<Key>) {
        (self.0.placement).follow(&mut self.0.contents, need, plan, evacuee);
    }

    pub(crate) fn reach(self, budget: Budget) -> Units {
        self.0.placement.reach::<Contents>(budget)
    }

    pub(crate) fn has_room(self, need: Need) -> bool {
        self.0.placement.has_room(need)
    }

    pub(crate) fn open_all_room(self) {
        self.0.placement.open_all_room();
    }

    pub(crate) fn cancel_copy(self) {
        self.0.placement.cancel_copy();
    }

    pub(crate) fn waive_headroom(self) {
        self.0.placement.waive_headroom();
    }

    pub(crate) fn set_alloc_budget(self, budget: Budget) {
        self.0.placement.set_alloc_budget(budget);
    }

    pub(crate) fn set_limit(self, limit: Units) {
        self.0.placement.set_limit(limit);
    }

    pub(crate) fn retract_request(self, need: Option<Need>) {
        self.0.placement.retract_request(need);
    }

    pub(crate) fn refuse_for_budget(self, size: usize, free: usize) -> Error {
        self.0.placement.refuse_for_budget(size, free)
    }
}

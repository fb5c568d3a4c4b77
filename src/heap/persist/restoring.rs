//! Builds a heap whose blocks have given slots and contents.
//!
//! A block goes through three steps, and its kind shows how far it is:
//! 1. *Placed*, it is uninitialised bytes, and may have no memory behind it yet.
//! 2. *Filled*, it is bytes.
//! 3. *Typed*, it has passed its type's check.
//!
//! The heap comes out only when every block is filled, so no input can break its invariants.

use core::alloc::Layout;

use crate::error::Error;
use crate::heap::builder::HeapBuilder;
use crate::heap::place::Shape;
use crate::heap::registry::{Form, Registration};
use crate::heap::state::Heap;
use crate::heap::types::{BYTES, UNINIT_BYTES};
use crate::placement::{Generations, Key, Kind, Label, SlotIndex, Wish};
use crate::space::{Align, Extent, Request};

pub(crate) struct Restoring {
    heap: Heap,
    unfilled: usize,
}

impl Restoring {
    /// `generations` are possible, and `blocks` of their slots are live.
    pub(crate) fn new(
        mut builder: HeapBuilder,
        generations: &Generations,
        blocks: usize,
        is_live: impl Fn(SlotIndex) -> bool,
    ) -> Result<Self, Error> {
        let slots = generations.slots.len();
        match builder.max_blocks {
            Some(max_blocks) if blocks > max_blocks => {
                return Err(Error::TooManyBlocks { max_blocks });
            }
            Some(max_blocks) if generations.fit(max_blocks) => {}
            Some(_) => builder.max_blocks = Some(slots),
            None => builder.least_blocks = slots.saturating_mul(2).min(Heap::MAX_BLOCKS).max(slots),
        }
        let mut heap = builder.build_with(generations.versions)?;
        heap.placement.adopt_slots(generations, is_live)?;
        Ok(Self { heap, unfilled: 0 })
    }

    /// The offsets that movable blocks may take, and the setting that would give more.
    pub(crate) fn room(&self) -> (Extent, &'static str) {
        self.heap.placement.room()
    }

    pub(crate) fn pinned_capacity(&self) -> usize {
        self.heap.contents.bytes.pinned().stats().capacity
    }

    /// What a movable block of `layout` takes of the [`room`](Self::room).
    pub(crate) fn request_for(&self, layout: Layout) -> Result<Request, Error> {
        let align = Align::of(layout.align());
        let (request, _) = self.heap.contents.aids.room_for(layout.size(), align);
        self.heap.alignment.check_movable(request)?;
        Ok(request)
    }

    /// Gives a live slot its block, once: in the pinned region, or else above all movable ones.
    pub(crate) fn place(
        &mut self,
        slot: SlotIndex,
        layout: Layout,
        is_in_pinned_region: bool,
    ) -> Result<(), Error> {
        let heap = &mut self.heap;
        let (size, align) = (layout.size(), layout.align());
        Error::check_limit("an alignment", align, Heap::MAX_ALIGN)?;
        assert!(heap.ledger().live_key(slot).is_none());
        heap.placement.use_slot_next(slot);
        let label = Label::new(UNINIT_BYTES, size as u64);
        if is_in_pinned_region {
            heap.allocate_pinned(Shape { layout, label })?;
        } else if size == 0 {
            heap.allocate(Shape { layout, label })?;
        } else {
            let (request, lead) = heap.contents.aids.room_for(size, Align::of(align));
            heap.placement.append(Wish {
                request,
                lead,
                label,
                size,
            })?;
        }
        self.unfilled += 1;
        Ok(())
    }

    /// Hands the bytes of a placed block to `fill`, from the start, in pieces of whole units but
    /// for the last. After an error, the heap is good only for dropping.
    pub(crate) fn fill<E: From<Error>>(
        &mut self,
        index: SlotIndex,
        fill: impl FnMut(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let key = self.block(index, UNINIT_BYTES);
        self.heap.fill_in_pieces(key.handle(), fill)?;
        self.unfilled -= 1;
        Ok(())
    }

    /// Makes a filled block `count` elements of a type that has a name. Returns whether it is one.
    pub(crate) fn give_type(
        &mut self,
        index: SlotIndex,
        registration: &Registration,
        count: usize,
    ) -> Result<bool, Error> {
        let key = self.block(index, BYTES);
        let bytes = &self.heap[key.handle::<[u8]>()];
        let has_count =
            |form| form == Form::Slice && count as u64 <= Label::MAX_COUNT || count == 1;
        let is_valid = registration.name().is_some_and(|name| has_count(name.form))
            && count.checked_mul(registration.element_bytes) == Some(bytes.len())
            && self.heap.ledger().record(key).align.units().bytes() >= registration.element_align
            && (count == 0 || (registration.is_valid)(bytes));
        if is_valid {
            let kind = registration.kind(&mut self.heap.contents.types)?;
            (self.heap.placement).relabel(key, Label::new(kind, count as u64));
        }
        Ok(is_valid)
    }

    pub(crate) fn finish(self) -> Heap {
        assert_eq!(self.unfilled, 0, "a block has no contents");
        self.heap
    }

    fn block(&self, index: SlotIndex, kind: Kind) -> Key {
        let ledger = self.heap.ledger();
        let block = (ledger.live_key(index)).filter(|&key| ledger.slot(key).label.kind() == kind);
        block.expect("the steps come in order")
    }
}

//! What the layers that threads share need of a heap, and users do not.

use core::any::TypeId;
use core::ptr::NonNull;

use super::contents::GateOwner;
use super::state::Heap;
pub(crate) use crate::defrag::Gate;
use crate::space::{Block, Flags, Key};

/// A live block of any type.
#[derive(Clone, Copy)]
pub(crate) struct RawBlock {
    pub(crate) handle_bits: u64,
    pub(crate) type_id: TypeId,
    /// The heap's own number for that type. They are few and small.
    pub(crate) kind: u16,
    /// Whether a shared reference cannot change it.
    pub(crate) plain: bool,
    pub(crate) start: NonNull<u8>,
    pub(crate) count: usize,
}

/// For a layer whose threads reach blocks without the heap.
pub(crate) trait Sharing {
    /// From now on the heap moves a block only with its gate shut. Freeing, resizing and `&mut`
    /// access do not ask the gate.
    fn set_gate(&mut self, gate: Option<GateOwner>);

    /// What the aids have found. While there is a gate they do not panic, and leave that to the caller.
    #[cfg(feature = "debug")]
    fn take_damage(&mut self) -> Option<crate::aids::Corruption>;

    fn blocks(&self) -> impl Iterator<Item = RawBlock>;

    fn block(&self, handle_bits: u64) -> Option<RawBlock>;

    fn has_pin(&self, handle_bits: u64) -> bool;

    /// Pins a block of any type, unless it is gone or has all the pins that it can hold.
    fn pin_any(&mut self, handle_bits: u64);
}

impl Sharing for Heap {
    fn set_gate(&mut self, gate: Option<GateOwner>) {
        #[cfg(feature = "debug")]
        {
            self.contents.aids.holds_reports = gate.is_some();
        }
        // The old gate alone knows whether the pieces that were copied are still true.
        self.placement.cancel_copy();
        self.contents.gate = gate;
    }

    #[cfg(feature = "debug")]
    #[inline]
    fn take_damage(&mut self) -> Option<crate::aids::Corruption> {
        let contents = &mut self.contents;
        (contents.aids.any()).then(|| contents.aids.take_damage(&mut contents.bytes))?
    }

    fn blocks(&self) -> impl Iterator<Item = RawBlock> {
        let blocks = self.table().iter();
        blocks.map(|(key, block)| raw_block(self, key, block))
    }

    fn block(&self, handle_bits: u64) -> Option<RawBlock> {
        let (key, block) = self.resolve_bits(handle_bits)?;
        Some(raw_block(self, key, block))
    }

    fn has_pin(&self, handle_bits: u64) -> bool {
        (self.resolve_bits(handle_bits))
            .is_some_and(|(_, block)| block.header.flags.has(Flags::PINNED))
    }

    fn pin_any(&mut self, handle_bits: u64) {
        if let Some((key, _)) = self.resolve_bits(handle_bits) {
            _ = self.placement.pin(key);
        }
    }
}

fn raw_block(heap: &Heap, key: Key, block: Block) -> RawBlock {
    let tag = block.header.tag;
    let info = &heap.contents.types[tag];
    RawBlock {
        handle_bits: key.bits(),
        type_id: info.id,
        kind: tag.0,
        plain: info.plain,
        start: heap.contents.bytes.pointer(block.offset),
        count: heap.contents.types.count_of(block),
    }
}

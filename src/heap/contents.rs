//! Everything of a heap but its placement, which uses this as its mover.

use alloc::boxed::Box;

use super::aids::HeapAids;
use super::bytes::{Bytes, Moved};
use super::tenancy::Tenancy;
use super::types::Types;
use crate::defrag::Move;
use crate::error::Error;
use crate::placement::{Gate, Journaling, Key, Kind, Ledger, Mover, Slot};
use crate::space::{Extent, Offset, Units};

/// Keeps a gate alive, which its threads share.
pub(super) type GateOwner = Box<dyn AsRef<dyn Gate> + Send + Sync>;

pub(super) struct Contents {
    pub(super) bytes: Bytes,
    pub(super) types: Types,
    pub(super) aids: HeapAids,
    pub(super) journal: Journaling,
    pub(super) on_move: Option<Box<dyn FnMut(Moved) + Send + Sync>>,
    pub(super) gate: Option<GateOwner>,
    pub(super) tenancy: Tenancy,
}

impl Contents {
    /// Tells the listener that a block's contents went from `from` to `to`.
    pub(super) fn announce_move(&mut self, key: Key, slot: Slot, from: Offset, to: Offset) {
        let len = self.types.size_of(slot);
        if let Some(listener) = &mut self.on_move {
            listener(Moved {
                handle_bits: key.bits(),
                from: self.bytes.pointer(from),
                to: self.bytes.pointer(to),
                len,
            });
        }
    }
}

impl Mover for Contents {
    #[inline]
    fn prepare(&mut self, range: Extent) -> Result<(), Error> {
        self.bytes.prepare(range)
    }

    fn ready_below(&self) -> Offset {
        self.bytes.ready_below()
    }

    fn carry_out(&mut self, moves: &[Move]) {
        self.tenancy.end_epoch();
        self.bytes.carry_out(moves);
    }

    fn report(&mut self, ledger: &Ledger, moves: &[Move]) {
        let arrivals = || moves.iter().filter(|planned| planned.arrives);
        if self.aids.any() {
            for planned in arrivals() {
                let key = ledger.key(planned.block);
                self.aids.note_damage(&self.bytes, &self.types, ledger, key);
            }
        }
        if let Some(gate) = self.gate() {
            for planned in moves.iter().filter(|planned| planned.shut_gate) {
                let key = ledger.key(planned.block);
                gate.open(key.index.0, self.bytes.pointer(ledger.slot(key).offset));
            }
        }
        if self.on_move.is_some() {
            for planned in arrivals() {
                let key = ledger.key(planned.block);
                let slot = ledger.slot(key);
                let lead = slot.offset - ledger.record(key).start;
                self.announce_move(key, slot, planned.from + lead, planned.to + lead);
            }
        }
        self.aids.report_damage(&mut self.bytes);
    }

    fn refit(&mut self, old: Extent, new: Extent, kept: Units) {
        self.bytes.refit(old, new, kept);
    }

    fn footprint(&self) -> Units {
        self.bytes.footprint()
    }

    fn give_back(&mut self, free: Extent, at_most: Units) -> Units {
        self.bytes.give_back(free, at_most)
    }

    fn gate(&self) -> Option<&dyn Gate> {
        self.gate.as_deref().map(AsRef::as_ref)
    }

    fn is_plain(&self, kind: Kind) -> bool {
        self.types[kind].plain
    }
}

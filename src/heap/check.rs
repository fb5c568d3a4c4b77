//! Walks every invariant of a heap.

#![forbid(unsafe_code)]

use super::Heap;
use super::place::Footprint;
use super::table::Key;
use super::types::TypeIndex;
use crate::check::CheckError;
use crate::space::Role;

impl Heap {
    /// Walks every invariant of the records, and the guards and fill bytes if those aids are on.
    /// It takes time in proportion to the blocks, and with the fill aid to the free bytes.
    ///
    /// # Errors
    /// The first thing found wrong. Safe code cannot cause one.
    pub fn check(&self) -> Result<(), CheckError> {
        let records = self.space.check().and_then(|()| self.check_slots());
        records.map_err(|invariant| CheckError::Records { invariant })?;
        #[cfg(feature = "debug")]
        self.check_aids()?;
        self.pinned.check()
    }

    fn check_slots(&self) -> Result<(), &'static str> {
        if self
            .space
            .ids()
            .filter(|&id| self.space[id].role != Role::Vacant)
            .count()
            != self.table.len()
        {
            return Err("the table and the records count different blocks");
        }
        let agree = self
            .table
            .iter()
            .all(|(key, _)| self.slot_agrees_with_record(key));
        if agree {
            Ok(())
        } else {
            Err("a slot does not point to its block")
        }
    }

    fn slot_agrees_with_record(&self, key: Key) -> bool {
        let (slot, record) = (self.table.slot(key), &self.space[key.id()]);
        if record.tag != key.tag() || slot.kind() == TypeIndex::NONE {
            return record.tag == key.tag() && record.role == Role::Idle;
        }
        let Footprint { request, lead } = self.footprint(self.size_of(key), record.align);
        let offset = if record.extent().is_empty() {
            self.bytes.nowhere()
        } else {
            record.start + lead
        };
        record.is_live() && request.len == record.len() && { slot.offset } == offset
    }
}

//! Follows the blocks of a recording that names them by address.
//!
//! Such a recording starts while its program runs, so it may free what it never saw allocated.
//!
//! glibc logs a `free` or a `realloc` after doing it, and heaptrack a `realloc`. Another thread may
//! be given the address and log that first. The older block is then *displaced*, and the next line
//! that gives the address up is its own. That line takes effect where the block was displaced.

use std::collections::{HashMap, VecDeque};

use super::builder::{DEFAULT_ALIGN, TentativeFree, WorkloadBuilder};
use crate::error::{CommandError, out_of_memory};
use crate::workload::BlockNumber;

#[derive(Default)]
pub struct AddressMap {
    live: HashMap<u64, BlockNumber>,
    /// Oldest first, and never empty.
    displaced: HashMap<u64, VecDeque<TentativeFree>>,
    unknown_frees: u64,
    late_lines: u64,
}

impl AddressMap {
    /// A null address is an allocation that failed.
    pub fn alloc(
        &mut self,
        address: u64,
        size: u64,
        builder: &mut WorkloadBuilder,
    ) -> Result<(), CommandError> {
        self.realloc(0, address, size, builder)
    }

    pub fn realloc(
        &mut self,
        old: u64,
        new: u64,
        size: u64,
        builder: &mut WorkloadBuilder,
    ) -> Result<(), CommandError> {
        if new == 0 {
            return Ok(());
        }
        // A block that stays in place never gave its address up, so it was not displaced.
        let late = (old != new).then(|| self.take_displaced(old)).flatten();
        let resized = late.is_none().then(|| self.take(old)).flatten();
        if let Some(earlier) = self.live.remove(&new) {
            self.displaced.try_reserve(1).map_err(out_of_memory)?;
            let queue = self.displaced.entry(new).or_default();
            queue.try_reserve(1).map_err(out_of_memory)?;
            queue.push_back(builder.free_tentatively(earlier)?);
        }
        let block = match (late, resized) {
            (Some(free), _) => builder.replace_with_resize(free, size),
            (None, Some(block)) => builder.resize(block, size).map(|()| block),
            (None, None) => builder.alloc(size, DEFAULT_ALIGN),
        }?;
        self.live.try_reserve(1).map_err(out_of_memory)?;
        self.live.insert(new, block);
        Ok(())
    }

    pub fn free(
        &mut self,
        address: u64,
        builder: &mut WorkloadBuilder,
    ) -> Result<(), CommandError> {
        match self.take_displaced(address) {
            Some(free) => builder.confirm(free),
            None => (self.take(address)).map_or(Ok(()), |block| builder.free(block)),
        }
    }

    pub fn has_displaced(&self, address: u64) -> bool {
        self.displaced.contains_key(&address)
    }

    pub fn finish(self, builder: &mut WorkloadBuilder) {
        let unknown = "Frees of blocks from before the recording began are left out";
        builder.note_count(unknown, self.unknown_frees);
        let late =
            "A call that was logged after its address was given out again is moved before that";
        builder.note_count(late, self.late_lines);
        let missed = "A block whose address was given out again is taken as freed";
        builder.note_count(missed, self.displaced.values().flatten().count() as u64);
    }

    fn take_displaced(&mut self, address: u64) -> Option<TentativeFree> {
        let queue = self.displaced.get_mut(&address)?;
        let oldest = queue.pop_front();
        if queue.is_empty() {
            self.displaced.remove(&address);
        }
        self.late_lines += 1;
        oldest
    }

    fn take(&mut self, address: u64) -> Option<BlockNumber> {
        if address == 0 {
            return None;
        }
        let block = self.live.remove(&address);
        self.unknown_frees += u64::from(block.is_none());
        block
    }
}

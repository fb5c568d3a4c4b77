//! Offsets with no bytes behind them: a GPU buffer, or a heap that is only being sized.

use std::alloc::Layout;
use std::ops::Range;
use std::time::{Duration, Instant};

use reloc_heap::{Budget, Error, OffsetHandle, OffsetHeap, OffsetSpanKind};

use super::interface::{Arena, ArenaStats, cannot_build};
use crate::error::CommandError;
use crate::settings::RunSettings;
use crate::workload::Workload;

/// A frame's time is that of all its calls, which copy nothing.
pub struct OffsetArena {
    heap: OffsetHeap,
    frame_start: Instant,
    bytes_copied: u64,
}

impl OffsetArena {
    /// With the granule of a `Heap`, it places every block where a `Heap` would.
    pub fn new(workload: &Workload, settings: RunSettings) -> Result<Self, CommandError> {
        let capacity = settings.capacity.expect("only a real heap is elastic");
        let heap = OffsetHeap::builder(capacity as u64)
            .granule(workload.granule() as u64)
            .frames_in_flight(workload.frames_in_flight())
            .disjoint_copies(workload.has_disjoint_copies())
            .max_blocks(workload.max_blocks())
            .goal(settings.goal.goal())
            .alloc_budget(settings.alloc_budget.budget())
            .build()
            .map_err(|error| cannot_build(workload, error))?;
        Ok(Self {
            heap,
            frame_start: Instant::now(),
            bytes_copied: 0,
        })
    }

    fn copying<T>(&mut self, call: impl FnOnce(&mut OffsetHeap) -> T) -> T {
        let result = call(&mut self.heap);
        self.bytes_copied += self.heap.take_copies().map(|copy| copy.len).sum::<u64>();
        result
    }
}

impl Arena for OffsetArena {
    type BlockHandle = OffsetHandle;

    const HAS_CONTENTS: bool = false;

    fn alloc(&mut self, layout: Layout, _serial: usize) -> Result<OffsetHandle, Error> {
        self.copying(|heap| heap.alloc(layout.size() as u64, layout.align() as u64))
    }

    fn resize(&mut self, block: OffsetHandle, size: usize) -> Result<(), Error> {
        self.copying(|heap| heap.resize(block, size as u64))
    }

    fn free(&mut self, block: OffsetHandle) -> Result<(), Error> {
        self.heap.free(block)
    }

    fn defrag(&mut self, budget: Budget) -> usize {
        self.copying(|heap| heap.defrag(budget)).bytes_moved
    }

    fn is_intact(&self, block: OffsetHandle) -> bool {
        self.heap.range(block).is_some()
    }

    fn begin_frame(&mut self) {
        self.frame_start = Instant::now();
    }

    fn frame_time(&self, _tick: Duration) -> Duration {
        self.frame_start.elapsed()
    }

    fn bytes_moved(&self) -> u64 {
        self.bytes_copied
    }

    fn figures(&self) -> ArenaStats {
        let stats = self.heap.stats();
        ArenaStats {
            capacity: stats.capacity as usize,
            mean_footprint: None,
            used_bytes: (stats.used_bytes + stats.in_flight_bytes) as usize,
            largest_free: stats.largest_free as usize,
            metadata_bytes: stats.metadata_bytes,
            bytes_moved: stats.bytes_moved,
            blocks_moved: stats.blocks_moved,
        }
    }

    fn free_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        let free = self
            .heap
            .walk()
            .filter(|span| span.kind == OffsetSpanKind::Free);
        free.map(|span| span.offset as usize..(span.offset + span.len) as usize)
    }
}

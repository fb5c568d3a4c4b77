//! What a replay needs of an allocator.

use std::alloc::Layout;
use std::ops::Range;
use std::time::Duration;

use reloc_heap::{Budget, Error};

use crate::quantity::show_bytes;
use crate::workload::Workload;

pub trait Arena {
    type BlockHandle: Copy;

    /// Whether the blocks have bytes, which `is_intact` verifies.
    const HAS_CONTENTS: bool;

    /// `serial` differs for every block of a run.
    fn alloc(&mut self, layout: Layout, serial: usize) -> Result<Self::BlockHandle, Error>;
    fn resize(&mut self, block: Self::BlockHandle, size: usize) -> Result<(), Error>;
    fn free(&mut self, block: Self::BlockHandle) -> Result<(), Error>;
    /// Returns the bytes moved.
    fn defrag(&mut self, budget: Budget) -> usize;
    fn is_intact(&self, block: Self::BlockHandle) -> bool;

    fn begin_frame(&mut self);
    /// Comes before the frame's tick, and also after the last step.
    fn end_frame(&mut self) {}
    /// What the frame has cost since it began, if its tick took so long.
    fn frame_time(&self, tick: Duration) -> Duration;

    fn bytes_moved(&self) -> u64;
    fn figures(&self) -> ArenaStats;
    fn free_ranges(&self) -> impl Iterator<Item = Range<usize>>;
}

/// The part of the statistics that both kinds of arena have. Sizes are in bytes.
#[derive(Clone, Copy, Default)]
pub struct ArenaStats {
    /// For an elastic heap, the most that it has held of the system's memory.
    pub capacity: usize,
    /// What an elastic heap held in the average frame.
    pub mean_footprint: Option<usize>,
    /// With the ranges that wait for their frames in flight.
    pub used_bytes: usize,
    pub largest_free: usize,
    pub metadata_bytes: usize,
    pub bytes_moved: u64,
    pub blocks_moved: u64,
}

pub fn cannot_build(workload: &Workload, error: Error) -> String {
    let peak = show_bytes(workload.peak_bytes as u64);
    format!("cannot build the heap for a peak of {peak}: {error}")
}

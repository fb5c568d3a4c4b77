//! A real heap, whose blocks are filled and verified.

use std::alloc::Layout;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use reloc_heap::{Budget, Error, Handle, Heap, Moved, SpanKind};

use super::interface::{Arena, ArenaStats, cannot_build};
use crate::error::CommandError;
use crate::settings::RunSettings;
use crate::workload::Workload;

/// Reading the clock takes as long as moving a small block, so it waits for this many bytes.
const BYTES_BETWEEN_READINGS: usize = 4096;

/// A frame's time is what it spent on moves: its tick, and making room in its allocations.
pub struct HeapArena {
    heap: Heap,
    last_move: Arc<LastMove>,
    time_making_room: Duration,
    /// Only for an elastic heap.
    footprint: Option<Footprint>,
}

/// Only ticks give memory back, so it is read before each.
#[derive(Clone, Copy, Default)]
struct Footprint {
    peak: usize,
    sum: u128,
    frames: u128,
}

/// An allocation makes room and then zeroes its block. Its last move is where the two parts meet.
struct LastMove {
    epoch: Instant,
    /// Since the epoch, or 0 if nothing has moved in this call.
    nanos: AtomicU64,
}

impl LastMove {
    fn listener(self: Arc<Self>) -> impl FnMut(Moved) + Send + Sync {
        let mut untimed_bytes = 0;
        move |moved| {
            untimed_bytes += moved.len;
            if untimed_bytes >= BYTES_BETWEEN_READINGS || self.nanos.load(Relaxed) == 0 {
                untimed_bytes = 0;
                self.nanos
                    .store(self.epoch.elapsed().as_nanos() as u64, Relaxed);
            }
        }
    }
}

impl HeapArena {
    pub fn new(workload: &Workload, settings: RunSettings) -> Result<Self, CommandError> {
        let mut heap = (settings.capacity.map_or_else(Heap::elastic, Heap::builder))
            .max_blocks(workload.max_blocks())
            .goal(settings.goal.goal())
            .alloc_budget(settings.alloc_budget.budget())
            .build()
            .map_err(|error| cannot_build(workload, error))?;
        let last_move = Arc::new(LastMove {
            epoch: Instant::now(),
            nanos: AtomicU64::new(0),
        });
        heap.on_move(Arc::clone(&last_move).listener());
        Ok(Self {
            heap,
            last_move,
            time_making_room: Duration::ZERO,
            footprint: settings.capacity.is_none().then(Footprint::default),
        })
    }

    fn making_room<T>(
        &mut self,
        call: impl FnOnce(&mut Heap) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.last_move.nanos.store(0, Relaxed);
        let start = self.last_move.epoch.elapsed();
        let result = call(&mut self.heap);
        let end = match result {
            Ok(_) => Duration::from_nanos(self.last_move.nanos.load(Relaxed)),
            Err(_) => self.last_move.epoch.elapsed(),
        };
        self.time_making_room += end.saturating_sub(start);
        result
    }
}

impl Arena for HeapArena {
    type BlockHandle = PatternedBlock;

    const HAS_CONTENTS: bool = true;

    fn alloc(&mut self, layout: Layout, serial: usize) -> Result<PatternedBlock, Error> {
        let block = PatternedBlock {
            handle: self.making_room(|heap| heap.alloc(layout))?,
            seed: (serial as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15),
            align: layout.align(),
        };
        block.fill_from(&mut self.heap, 0);
        Ok(block)
    }

    fn resize(&mut self, block: PatternedBlock, size: usize) -> Result<(), Error> {
        let old_size = self.heap[block.handle].len();
        self.making_room(|heap| heap.resize(block.handle, size, 0))?;
        block.fill_from(&mut self.heap, old_size);
        Ok(())
    }

    fn free(&mut self, block: PatternedBlock) -> Result<(), Error> {
        self.heap.free(block.handle)
    }

    fn defrag(&mut self, budget: Budget) -> usize {
        self.heap.defrag(budget).bytes_moved
    }

    fn is_intact(&self, block: PatternedBlock) -> bool {
        let bytes = &self.heap[block.handle];
        let (words, tail) = bytes.as_chunks();
        let words_match = (words.iter().enumerate()).fold(true, |so_far, (index, word)| {
            so_far & (*word == block.word(index))
        });
        words_match
            && block.word(words.len()).starts_with(tail)
            && bytes.as_ptr().addr().is_multiple_of(block.align)
    }

    fn begin_frame(&mut self) {
        self.time_making_room = Duration::ZERO;
    }

    fn end_frame(&mut self) {
        if let Some(footprint) = &mut self.footprint {
            let bytes = self.heap.stats().footprint_bytes;
            footprint.peak = footprint.peak.max(bytes);
            footprint.sum += bytes as u128;
            footprint.frames += 1;
        }
    }

    fn frame_time(&self, tick: Duration) -> Duration {
        self.time_making_room + tick
    }

    fn bytes_moved(&self) -> u64 {
        self.heap.stats().bytes_moved
    }

    fn figures(&self) -> ArenaStats {
        let stats = self.heap.stats();
        ArenaStats {
            capacity: self.footprint.map_or(stats.capacity, |own| own.peak),
            mean_footprint: (self.footprint).map(|own| (own.sum / own.frames.max(1)) as usize),
            used_bytes: stats.used_bytes,
            largest_free: stats.largest_free,
            metadata_bytes: stats.metadata_bytes,
            bytes_moved: stats.bytes_moved,
            blocks_moved: stats.blocks_moved,
        }
    }

    fn free_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        let free = self.heap.walk().filter(|span| span.kind == SpanKind::Free);
        free.map(|span| span.offset..span.offset + span.len)
    }
}

/// A block whose every byte follows from its seed and its place in the block.
#[derive(Clone, Copy)]
pub struct PatternedBlock {
    handle: Handle<[u8]>,
    seed: u64,
    align: usize,
}

impl PatternedBlock {
    fn word(self, index: usize) -> [u8; 8] {
        let step = (index as u64).wrapping_mul(0x0101_0101_0101_0103);
        self.seed.wrapping_add(step).to_le_bytes()
    }

    fn fill_from(self, heap: &mut Heap, start: usize) {
        let bytes = &mut heap[self.handle];
        let (first_word, words_end) = (start.div_ceil(8), bytes.len() / 8);
        for (index, word) in bytes
            .as_chunks_mut()
            .0
            .iter_mut()
            .enumerate()
            .skip(first_word)
        {
            *word = self.word(index);
        }
        let head = start..bytes.len().min(first_word * 8);
        for index in head.chain(start.max(words_end * 8)..bytes.len()) {
            bytes[index] = self.word(index / 8)[index % 8];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quantity::BudgetSpec;
    use crate::settings::GoalName;

    #[test]
    fn change_to_any_byte_is_noticed_even_after_growth() {
        let settings = RunSettings {
            capacity: Some(4096),
            budget: BudgetSpec::NONE,
            alloc_budget: BudgetSpec::NONE,
            goal: GoalName::Packed,
        };
        let mut arena = HeapArena::new(&Workload::default(), settings).unwrap();
        for (index, grown) in (0..21).flat_map(|index| (21..40).map(move |grown| (index, grown))) {
            let block = arena.alloc(Layout::new::<[u8; 21]>(), 7).unwrap();
            arena.heap[block.handle][index] ^= 1;
            arena.resize(block, grown).unwrap();
            assert!(!arena.is_intact(block), "{index} of {grown}");
            arena.heap[block.handle][index] ^= 1;
            assert!(arena.is_intact(block));
            arena.free(block).unwrap();
        }
    }
}

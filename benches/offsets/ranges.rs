//! An offset heap and offset-allocator behind one interface.

use std::collections::VecDeque;

use offset_allocator::{Allocation, Allocator};
use reloc_heap::{OffsetHandle, OffsetHeap};

use crate::support::workloads::{Step, Workload};

/// Every block starts at a multiple of this many bytes.
pub const ALIGN: u64 = 16;

pub trait Ranges {
    type Key: Copy;

    /// Returns the block's key, and its offset in bytes.
    fn alloc(&mut self, size: u64) -> Option<(Self::Key, u64)>;
    fn free(&mut self, key: Self::Key);
}

impl Ranges for OffsetHeap {
    type Key = OffsetHandle;

    #[inline]
    fn alloc(&mut self, size: u64) -> Option<(OffsetHandle, u64)> {
        let key = OffsetHeap::alloc(self, size, ALIGN).ok()?;
        Some((key, self.range(key)?.start))
    }

    #[inline]
    fn free(&mut self, key: OffsetHandle) {
        OffsetHeap::free(self, key).expect("the key is live");
    }
}

/// It has no alignment, so it counts units of [`ALIGN`].
impl Ranges for Allocator {
    type Key = Allocation;

    #[inline]
    fn alloc(&mut self, size: u64) -> Option<(Allocation, u64)> {
        let key = self.allocate(size.div_ceil(ALIGN) as u32)?;
        Some((key, u64::from(key.offset) * ALIGN))
    }

    #[inline]
    fn free(&mut self, key: Allocation) {
        Allocator::free(self, key);
    }
}

pub fn offset_allocator(capacity: u64, blocks: usize) -> Allocator {
    Allocator::with_max_allocs((capacity / ALIGN) as u32, 4 * blocks as u32 + 2)
}

/// Holds each free back until its frames have ended, as an engine does for an allocator that knows
/// nothing of them.
pub struct Deferred<R: Ranges> {
    ranges: R,
    /// The frees of each frame in flight, oldest first.
    frames: VecDeque<Vec<R::Key>>,
}

impl<R: Ranges> Deferred<R> {
    pub fn new(ranges: R, frames: u32) -> Self {
        let frames = (0..frames).map(|_| Vec::new()).collect();
        Self { ranges, frames }
    }

    pub fn end_frame(&mut self) {
        if let Some(mut oldest) = self.frames.pop_front() {
            oldest.drain(..).for_each(|key| self.ranges.free(key));
            self.frames.push_back(oldest);
        }
    }
}

impl<R: Ranges> Ranges for Deferred<R> {
    type Key = R::Key;

    #[inline]
    fn alloc(&mut self, size: u64) -> Option<(R::Key, u64)> {
        self.ranges.alloc(size)
    }

    #[inline]
    fn free(&mut self, key: R::Key) {
        match self.frames.back_mut() {
            Some(frame) => frame.push(key),
            None => self.ranges.free(key),
        }
    }
}

/// Returns whether the workload finished with no refusal. Every block is then freed.
pub fn play<R: Ranges>(
    workload: &Workload,
    ranges: &mut R,
    mut end_frame: impl FnMut(&mut R),
) -> bool {
    let mut keys = vec![None; workload.names];
    for &step in &workload.steps {
        match step {
            Step::Alloc { block, size } => match ranges.alloc(size as u64) {
                Some((key, offset)) => keys[block] = Some((key, std::hint::black_box(offset)).0),
                None => return false,
            },
            Step::Free { block } => ranges.free(keys[block].take().expect("it is live")),
            Step::Tick => end_frame(ranges),
        }
    }
    keys.into_iter().flatten().for_each(|key| ranges.free(key));
    true
}

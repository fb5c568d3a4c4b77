//! Each kind of heap, laid out as a scene says. A block's units each start with a mark of their own.

use reloc_heap::{
    Budget, Goal, Handle, Heap, HeapBuilder, OffsetHandle, OffsetHeap, Report, Snapshot,
};

use super::{Scene, TICK_UNITS};
use crate::common::layout;

/// Six blocks and a request, with room to spare.
const MAX_BLOCKS: usize = 16;

pub trait Space {
    /// The units of a request that the free bytes hold, but no free range does.
    fn request(&self) -> Option<usize>;
    fn alloc(&mut self, units: usize) -> bool;
    fn tick(&mut self) -> Report;
    fn is_intact(&self) -> bool;
}

fn marks(block: usize, len: usize) -> impl Iterator<Item = u8> {
    (0..len).map(move |unit| (1 + 16 * block + unit) as u8)
}

fn mark(bytes: &mut [u8], block: usize, unit: usize) {
    let marks = marks(block, bytes.len() / unit);
    (bytes.iter_mut().step_by(unit).zip(marks)).for_each(|(byte, mark)| *byte = mark);
}

fn is_marked(bytes: &[u8], block: usize, unit: usize) -> bool {
    (bytes.iter().step_by(unit).copied()).eq(marks(block, bytes.len() / unit))
}

/// Halfway between the longest free range and all that is free, rounded up.
fn request_between(largest_free: usize, free: usize) -> Option<usize> {
    (free > largest_free).then_some((largest_free + free).div_ceil(2))
}

/// Makes the heaps for scenes. It rewinds the last one if it can, which is quicker than building.
pub struct Heaps {
    builder: fn(usize, usize) -> HeapBuilder,
    unit: usize,
    last: Option<((usize, Goal, bool), Heap, Snapshot)>,
}

impl Heaps {
    pub fn fixed() -> Self {
        Self {
            builder: |units, unit| Heap::builder(units * unit),
            unit: 16,
            last: None,
        }
    }

    /// The room above the top holds some of the blocks, but not the longest.
    pub fn elastic(unit: usize) -> Self {
        Self {
            builder: |units, unit| Heap::elastic().limit((units + 3) * unit),
            unit,
            last: None,
        }
    }

    fn empty_heap(&mut self, scene: Scene<'_>) -> &mut Heap {
        let settings = (scene.units(), scene.goal, scene.retries);
        self.last.take_if(|last| last.0 != settings);
        let (_, heap, empty) = self.last.get_or_insert_with(|| {
            let builder = (self.builder)(scene.units(), self.unit);
            let builder = builder.max_blocks(MAX_BLOCKS).goal(scene.goal);
            let mut heap = builder.alloc_budget(scene.alloc_budget()).build().unwrap();
            let mut empty = Snapshot::new();
            heap.snapshot(&mut empty).unwrap();
            (settings, heap, empty)
        });
        heap.rewind(empty).unwrap();
        heap
    }

    pub fn lay_out(&mut self, scene: Scene<'_>) -> impl Space {
        let (unit, heap) = (self.unit, self.empty_heap(scene));
        let add = |(number, &(len, _)): (usize, &(usize, bool))| {
            let block = heap.alloc(layout(len * unit, 16)).unwrap();
            mark(&mut heap[block], number, unit);
            (number, block)
        };
        let mut live: Vec<_> = scene.blocks.iter().enumerate().map(add).collect();
        for (_, block) in live.extract_if(.., |(number, _)| scene.blocks[*number].1) {
            heap.free(block).unwrap();
        }
        Memory { heap, unit, live }
    }
}

struct Memory<'a> {
    heap: &'a mut Heap,
    unit: usize,
    live: Vec<(usize, Handle<[u8]>)>,
}

impl Space for Memory<'_> {
    fn request(&self) -> Option<usize> {
        let stats = self.heap.stats();
        request_between(stats.largest_free / self.unit, stats.free_bytes / self.unit)
    }

    fn alloc(&mut self, units: usize) -> bool {
        self.heap.alloc(layout(units * self.unit, 16)).is_ok()
    }

    fn tick(&mut self) -> Report {
        self.heap.defrag(Budget::bytes(TICK_UNITS * self.unit))
    }

    fn is_intact(&self) -> bool {
        self.heap.check().unwrap();
        (self.live.iter()).all(|&(number, block)| is_marked(&self.heap[block], number, self.unit))
    }
}

/// An offset heap, and one byte for each of its units.
pub struct Buffer {
    space: OffsetHeap,
    bytes: Vec<u8>,
    live: Vec<(usize, OffsetHandle)>,
}

impl Buffer {
    pub fn new(scene: Scene<'_>, frames: u32) -> Self {
        let builder = OffsetHeap::builder(scene.units() as u64).frames_in_flight(frames);
        let builder = builder.max_blocks(MAX_BLOCKS).goal(scene.goal);
        let mut space = builder.alloc_budget(scene.alloc_budget()).build().unwrap();
        let mut bytes = vec![0; scene.units()];
        let add = |(number, &(len, _)): (usize, &(usize, bool))| {
            let block = space.alloc(len as u64, 1).unwrap();
            mark(&mut bytes[indices(&space, block)], number, 1);
            (number, block)
        };
        let mut live: Vec<_> = scene.blocks.iter().enumerate().map(add).collect();
        for (_, block) in live.extract_if(.., |(number, _)| scene.blocks[*number].1) {
            space.free(block).unwrap();
        }
        (0..frames).for_each(|_| _ = space.defrag(Budget::ZERO));
        Self { space, bytes, live }
    }
}

fn indices(space: &OffsetHeap, block: OffsetHandle) -> std::ops::Range<usize> {
    let range = space.range(block).unwrap();
    range.start as usize..range.end as usize
}

impl Space for Buffer {
    fn request(&self) -> Option<usize> {
        let stats = self.space.stats();
        request_between(stats.largest_free as usize, stats.free_bytes as usize)
    }

    fn alloc(&mut self, units: usize) -> bool {
        let block = self.space.alloc(units as u64, 1);
        (block.map(|block| self.bytes[indices(&self.space, block)].fill(0))).is_ok()
    }

    fn tick(&mut self) -> Report {
        let report = self.space.defrag(Budget::bytes(TICK_UNITS));
        for copy in self.space.take_copies() {
            let source = copy.from as usize..(copy.from + copy.len) as usize;
            self.bytes.copy_within(source, copy.to as usize);
        }
        report
    }

    fn is_intact(&self) -> bool {
        self.space.check().unwrap();
        let bytes = |block| &self.bytes[indices(&self.space, block)];
        (self.live.iter()).all(|&(number, block)| is_marked(bytes(block), number, 1))
    }
}

#[cfg(feature = "sync")]
pub use cache::Cache;

#[cfg(feature = "sync")]
mod cache {
    use reloc_heap::storage::{Asset, Assets};

    use super::*;

    const UNIT: usize = 16;

    /// Only a cache can have its limit cut. Its assets are held, so they have to move below it.
    pub struct Cache {
        assets: Assets<usize>,
        held: Vec<(usize, Asset)>,
        room: usize,
    }

    impl Cache {
        pub fn new(scene: Scene<'_>) -> Self {
            let builder = Heap::elastic().limit(UNIT * scene.units());
            let builder = builder.max_blocks(MAX_BLOCKS).goal(scene.goal);
            let heap = builder.alloc_budget(scene.alloc_budget()).build().unwrap();
            let assets = Assets::new(heap).unwrap();
            let load = |(number, &(len, _)): (usize, &(usize, bool))| {
                let mut bytes = vec![0; len * UNIT];
                mark(&mut bytes, number, UNIT);
                (
                    number,
                    assets.load(number, bytes.len(), &bytes[..]).unwrap(),
                )
            };
            let mut held: Vec<_> = scene.blocks.iter().enumerate().map(load).collect();
            for (number, asset) in held.extract_if(.., |(number, _)| scene.blocks[*number].1) {
                drop(asset);
                assets.remove(&number);
            }
            let room = scene.freed_units() / 2;
            assets.set_limit(UNIT * (scene.units() - scene.freed_units() + room));
            Self { assets, held, room }
        }
    }

    impl Space for Cache {
        fn request(&self) -> Option<usize> {
            (self.room > 0).then_some(self.room)
        }

        fn alloc(&mut self, units: usize) -> bool {
            let loaded = self
                .assets
                .load(usize::MAX, units * UNIT, std::io::repeat(0));
            loaded.is_ok()
        }

        fn tick(&mut self) -> Report {
            self.assets.defrag(Budget::bytes(TICK_UNITS * UNIT))
        }

        fn is_intact(&self) -> bool {
            self.assets.check().unwrap();
            (self.held.iter()).all(|(number, asset)| is_marked(&asset.read(), *number, UNIT))
        }
    }
}

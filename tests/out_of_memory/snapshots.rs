//! Snapshots of a heap, and rewinds.

use reloc_heap::{Error, Handle, Heap, HeapBuilder, Snapshot};

use super::driver::{assert_system_memory, at_each_refusal, without_allocating};
use super::heap::kinds;
use crate::common::pattern;

const SIZE: usize = 10_000;

/// A heap with holes, and the seed of each block's pattern.
struct Scene {
    heap: Heap,
    blocks: Vec<(u64, Handle<[u8]>)>,
    snapshot: Snapshot,
}

impl Scene {
    fn new(builder: HeapBuilder) -> Self {
        let mut heap = builder.build().unwrap();
        heap.insert_pinned(7_u32).unwrap();
        let insert = |seed| (seed, heap.insert_slice(&pattern(seed, SIZE)).unwrap());
        let mut blocks = Vec::from_iter((0..60).map(insert));
        blocks.retain(|&(seed, block)| seed % 3 == 0 || heap.free(block).is_err());
        heap.trim();
        let snapshot = Snapshot::new();
        Self {
            heap,
            blocks,
            snapshot,
        }
    }

    fn take_snapshot(&mut self) -> Result<(), Error> {
        self.heap.snapshot(&mut self.snapshot)
    }

    #[track_caller]
    fn assert_whole(&self) {
        let is_whole = |&(seed, block)| self.heap[block] == *pattern(seed, SIZE);
        assert!(self.blocks.iter().all(is_whole));
        self.heap.check().unwrap();
    }
}

#[test]
fn refused_snapshot_is_empty_and_can_be_taken_again() {
    for kind in kinds() {
        let check = |mut scene: Scene, outcome: Result<(), _>| {
            scene.assert_whole();
            if let Err(error) = outcome {
                assert_system_memory(error);
                let refusal = scene.heap.rewind(&scene.snapshot);
                assert_eq!(refusal, Err(Error::InvalidSnapshot));
                scene.take_snapshot().unwrap();
            }
            scene.heap.clear().unwrap();
            scene.heap.rewind(&scene.snapshot).unwrap();
            scene.assert_whole();
        };
        assert!(at_each_refusal(|| Scene::new(kind()), Scene::take_snapshot, check) > 0);
    }
}

#[test]
fn rewinding_and_dropping_a_snapshot_ask_for_nothing() {
    for kind in kinds() {
        let mut scene = Scene::new(kind());
        scene.take_snapshot().unwrap();
        scene.heap.clear().unwrap();
        scene.heap.trim();
        without_allocating(|| scene.heap.rewind(&scene.snapshot)).unwrap();
        scene.assert_whole();
        without_allocating(|| drop(scene));
    }
}

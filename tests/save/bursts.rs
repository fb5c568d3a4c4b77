//! Snapshots and files follow the live blocks, and not the most that there ever were.

use reloc_heap::{Handle, Heap, Snapshot};

use crate::saved;

const BURST: usize = 200_000;
/// A few bytes for each dead page of 64 slots, and room for the free slots of the live pages.
const ALLOWANCE: usize = BURST / 64 * 16 + (32 << 10);

/// 100 blocks, and then `count` of which the last survives. Returns the handles of the latter too.
fn after_burst(count: usize) -> (Heap, Vec<Handle<u64>>) {
    let mut heap = Heap::elastic().build().unwrap();
    (0..100_u64).for_each(|value| _ = heap.insert(value).unwrap());
    let add = |_| heap.insert(7_u64).unwrap();
    let burst: Vec<_> = (0..count).map(add).collect();
    for &block in &burst[..count - 1] {
        heap.free(block).unwrap();
    }
    heap.trim();
    (heap, burst)
}

/// Not even a second burst, which takes the same slots, brings a freed handle back.
fn assert_only_the_last_survives(heap: &mut Heap, burst: &[Handle<u64>]) {
    assert_eq!(heap.len(), 101);
    (0..BURST).for_each(|_| _ = heap.insert(0_u64).unwrap());
    let (&last, freed) = burst.split_last().unwrap();
    assert_eq!(heap[last], 7);
    assert!(freed.iter().all(|&block| heap.get(block).is_none()));
    heap.check().unwrap();
}

fn snapshot_of(heap: &mut Heap) -> Snapshot {
    let mut snapshot = Snapshot::new();
    heap.snapshot(&mut snapshot).unwrap();
    snapshot
}

#[test]
fn snapshot_after_a_burst_follows_the_live_blocks() {
    let calm = snapshot_of(&mut after_burst(1).0).footprint_bytes();
    let (mut heap, burst) = after_burst(BURST);
    let snapshot = snapshot_of(&mut heap);
    heap.clear().unwrap();
    heap.rewind(&snapshot).unwrap();
    assert_only_the_last_survives(&mut heap, &burst);
    let bytes = snapshot.footprint_bytes();
    assert!(
        bytes <= calm + ALLOWANCE,
        "{bytes}, and {calm} with no burst"
    );
}

#[test]
fn file_after_a_burst_follows_the_live_blocks() {
    let calm = saved(&after_burst(1).0).len();
    let (heap, burst) = after_burst(BURST);
    let file = saved(&heap);
    let mut restored = Heap::elastic().restore(&file[..]).unwrap();
    assert_only_the_last_survives(&mut restored, &burst);
    let bytes = file.len();
    assert!(
        bytes <= calm + ALLOWANCE,
        "{bytes}, and {calm} with no burst"
    );
}

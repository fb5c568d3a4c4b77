//! Writes through pointers that `on_move` keeps up to date, in a heap whose blocks move only whole.

use std::collections::HashMap;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use reloc_heap::{Budget, Error, Goal, Handle, Heap, HeapBuilder, Obstacle, Snapshot, Status};

use crate::common::{GOALS, layout, pattern};
use crate::settle;

const TICK: Budget = Budget::bytes(16 << 10);

/// The start of each block, by the bits of its handle.
#[derive(Clone, Default)]
struct Pointers(Arc<Mutex<HashMap<u64, AtomicPtr<u8>>>>);

impl Pointers {
    fn heap(builder: HeapBuilder) -> (Heap, Self) {
        let mut heap = builder.copy_in_pieces(false).build().unwrap();
        let pointers = Self::default();
        let updated = pointers.clone();
        heap.on_move(move |moved| updated.set(moved.handle_bits, moved.to));
        (heap, pointers)
    }

    fn set(&self, handle_bits: u64, start: NonNull<u8>) {
        (self.0.lock().unwrap()).insert(handle_bits, start.as_ptr().into());
    }

    fn alloc(&self, heap: &mut Heap, size: usize) -> Result<Handle<[u8]>, Error> {
        let block = heap.alloc(layout(size, 16))?;
        self.set(block.to_bits(), heap.pin(block).unwrap().cast());
        heap.unpin(block).unwrap();
        Ok(block)
    }

    /// # Safety
    /// The block is live, is at least as long as `bytes`, and has no reference into it.
    unsafe fn write(&self, block: Handle<[u8]>, bytes: &[u8]) {
        let start = self.0.lock().unwrap()[&block.to_bits()].load(Relaxed);
        // SAFETY: the caller's promise, and the listener has followed the block.
        unsafe { start.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }
}

/// A block of 100 KB above a hole of 200 KB.
fn block_above_a_hole(builder: HeapBuilder) -> (Heap, Pointers, Handle<[u8]>) {
    let (mut heap, pointers) = Pointers::heap(builder);
    let [gone, kept] = [200_000, 100_000].map(|size| pointers.alloc(&mut heap, size).unwrap());
    heap.free(gone).unwrap();
    (heap, pointers, kept)
}

#[test]
fn block_longer_than_the_budget_stays_keeps_its_write_and_names_the_budget() {
    let (mut heap, pointers, block) = block_above_a_hole(Heap::builder(1 << 20));
    assert_eq!(heap.defrag(TICK).bytes_moved, 0);
    // SAFETY: the block is live.
    unsafe { pointers.write(block, b"kept") };
    assert_eq!(settle(&mut heap, TICK), Status::Blocked);
    let Some(Obstacle::Budget { least_bytes, .. }) = heap.defrag(TICK).obstacle else {
        panic!("the budget is not named");
    };
    assert_eq!(least_bytes, 100_000);
    assert_eq!(settle(&mut heap, Budget::bytes(least_bytes)), Status::Done);
    assert_eq!((&heap[block][..4], heap.stats().holes), (&b"kept"[..], 0));
}

#[test]
fn setting_outlasts_a_rewind_and_holds_for_a_restored_heap() {
    let (mut heap, ..) = block_above_a_hole(Heap::builder(1 << 20));
    let mut snapshot = Snapshot::new();
    heap.snapshot(&mut snapshot).unwrap();
    heap.rewind(&snapshot).unwrap();
    assert_eq!(settle(&mut heap, TICK), Status::Blocked);

    let mut file = Vec::new();
    Heap::new(16).unwrap().save(&mut file).unwrap();
    let builder = Heap::builder(1 << 20).copy_in_pieces(false);
    let mut heap = builder.restore(&file[..]).unwrap();
    let [gone, _] = [200_000, 100_000].map(|size| heap.alloc(layout(size, 16)).unwrap());
    heap.free(gone).unwrap();
    assert_eq!(settle(&mut heap, TICK), Status::Blocked);
}

#[test]
#[cfg(feature = "sync")]
fn shared_heap_moves_a_long_block_only_whole_too() {
    let (heap, pointers, block) = block_above_a_hole(Heap::builder(1 << 20));
    let heap = reloc_heap::SharedHeap::new(heap).unwrap();
    for (budget, end) in [
        (TICK, Status::Blocked),
        (Budget::bytes(100_000), Status::Done),
    ] {
        let mut statuses = (0..1000).map(|seed| {
            let status = heap.defrag(budget).status;
            // SAFETY: the block is live, and has no guard.
            unsafe { pointers.write(block, &pattern(seed, 100_000)) };
            assert!(*heap.read(block).unwrap() == pattern(seed, 100_000));
            status
        });
        assert_eq!(statuses.find(|&it| it != Status::InProgress), Some(end));
    }
    assert_eq!(heap.stats().holes, 0);
}

#[test]
fn no_write_is_lost_to_moves_by_ticks_allocations_or_resizes() {
    let kinds: [fn() -> HeapBuilder; 3] = [
        || Heap::builder(1 << 20),
        || Heap::builder(1 << 20).goal(Goal::Headroom),
        || Heap::elastic().limit(2 << 20),
    ];
    for (seed, kind) in (0..).zip(kinds) {
        for alloc_budget in [Budget::ZERO, Budget::bytes(40 << 10), Budget::UNLIMITED] {
            churn(kind().alloc_budget(alloc_budget), seed);
        }
    }
}

/// Changes the first byte of every block after every call. A copy in pieces would take that first.
fn churn(builder: HeapBuilder, seed: u64) {
    let (mut heap, pointers) = Pointers::heap(builder);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut live = Vec::new();
    for step in 0..3000_u32 {
        let size = 1 + (random.usize(..150_000) >> random.u8(..5));
        let index = random.usize(..live.len().max(1));
        match random.u8(..10) {
            0..3 => live.extend(pointers.alloc(&mut heap, size)),
            3..6 => _ = heap.defrag(TICK),
            6 => _ = heap.make_room(layout(size, 16), TICK),
            _ if live.is_empty() => {}
            7 => _ = heap.resize(live[index], size, 0),
            _ => heap.free(live.swap_remove(index)).unwrap(),
        }
        for &block in &live {
            let first = heap[block][0];
            let is_new = first == 0 && live.last() == Some(&block);
            assert!(is_new || first == mark(step), "step {step}");
            // SAFETY: the block is live, and not empty.
            unsafe { pointers.write(block, &[mark(step + 1)]) };
        }
    }
    settle(&mut heap, TICK);
    assert!(live.iter().all(|&block| heap[block][0] == mark(3000)));
    assert!(heap.stats().blocks_moved > 0);
    heap.check().unwrap();
}

/// Never zero, which a new block holds.
fn mark(step: u32) -> u8 {
    (step % 255) as u8 + 1
}

#[test]
fn elastic_heap_comes_to_rest_below_a_block_that_stays_and_gives_those_pages_back() {
    for goal in GOALS {
        let (mut heap, pointers) = Pointers::heap(Heap::elastic().goal(goal));
        let [gone, kept] = [16 << 20, 100_000].map(|size| pointers.alloc(&mut heap, size).unwrap());
        heap[gone].fill(1);
        heap.free(gone).unwrap();
        let status = settle(&mut heap, TICK);
        assert!(goal == Goal::Headroom || status == Status::Blocked);
        assert!(heap.contains(kept) && heap.stats().blocks_moved == 0);
        assert!(heap.stats().footprint_bytes < 2 << 20);
    }
}

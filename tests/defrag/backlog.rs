//! A budget also covers the work that copies nothing, so many ticks share a backlog of it.

use reloc_heap::{Budget, Goal, Heap, OffsetHeap, Status};

use crate::KIB;
use crate::common::layout;

const BLOCKS: usize = 100_000;
const SIZE: usize = 256;
const TICK: Budget = Budget::bytes(16 * KIB);

/// `tick` returns its status and what is left of `backlog`. Returns what is left at the end.
#[track_caller]
fn work_off(backlog: usize, mut tick: impl FnMut() -> (Status, usize)) -> usize {
    let mut before = backlog;
    for _ in 0..BLOCKS {
        let (status, left) = tick();
        let done = before.saturating_sub(left);
        assert!(done <= backlog / 20, "one tick did {done} of {backlog}");
        if status != Status::InProgress {
            return left;
        }
        before = left;
    }
    panic!("the ticks never finish: {before} of {backlog} is left");
}

#[test]
fn releasing_the_ranges_of_an_ended_frame_is_spread_over_ticks() {
    let builder = OffsetHeap::builder((2 * BLOCKS * SIZE) as u64).frames_in_flight(2);
    let mut space = builder.granule(16).goal(Goal::Headroom).build().unwrap();
    let add = |_| space.alloc(SIZE as u64, 16).unwrap();
    let blocks: Vec<_> = (0..2 * BLOCKS).map(add).collect();
    // No two are neighbours, so they cannot be released as one range.
    for &block in blocks.iter().step_by(2) {
        space.free(block).unwrap();
    }
    let left = work_off(BLOCKS * SIZE, || {
        let status = space.defrag(TICK).status;
        space.take_copies().for_each(drop);
        (status, space.stats().in_flight_bytes as usize)
    });
    assert!(left < BLOCKS * SIZE / 100, "{left} is still in flight");
    space.check().unwrap();
}

#[test]
fn giving_back_the_pages_of_blocks_and_records_is_spread_over_ticks() {
    let mut heap = Heap::elastic().build().unwrap();
    let add = |_| heap.alloc(layout(SIZE, 16)).unwrap();
    let blocks: Vec<_> = (0..BLOCKS).map(add).collect();
    let full = heap.stats().footprint_bytes;
    for block in blocks {
        heap.free(block).unwrap();
    }
    let left = work_off(full, || {
        let status = heap.defrag(TICK).status;
        (status, heap.stats().footprint_bytes)
    });
    assert!(left < full / 20, "{left} of {full}");
    heap.check().unwrap();
}

#[cfg(feature = "sync")]
#[test]
fn evicting_down_to_the_limit_is_spread_over_ticks() {
    const KEPT: usize = 1000;
    let assets = reloc_heap::storage::Assets::new(Heap::new(BLOCKS * SIZE).unwrap()).unwrap();
    let load = |key| assets.load(key, SIZE, std::io::repeat(1)).unwrap();
    let held: Vec<_> = (0..BLOCKS).map(load).collect();
    // While they are held, the cut has to leave them to the ticks.
    assets.set_limit(KEPT * SIZE);
    drop(held);
    let left = work_off(BLOCKS, || (assets.defrag(TICK).status, assets.len()));
    assert!((KEPT / 2..=KEPT).contains(&left), "{left}");
    assets.check().unwrap();
}

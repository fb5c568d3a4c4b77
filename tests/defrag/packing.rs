//! Packing serves a heap whose blocks still come and go.

use std::time::Duration;

use reloc_heap::{Budget, Heap, Status};

use crate::common::layout;
use crate::{KIB, drawn, settle, ticks_alone};

const UNIT: usize = 16 * KIB;
const TICK: Budget = Budget::bytes(4 * UNIT);

/// Runs frames that each allocate and free a little. Returns the units that their ticks moved.
fn busy_frames(heap: &mut Heap, count: usize) -> usize {
    let frame = |_| {
        let scratch = heap.alloc(layout(UNIT / 2, 16)).unwrap();
        heap.free(scratch).unwrap();
        heap.defrag(TICK).bytes_moved
    };
    (0..count).map(frame).sum::<usize>() / UNIT
}

/// So many blocks of one unit, or a hole that they left, so that no request was any larger.
fn run_of(word: &str, count: usize) -> String {
    format!("{word} ").repeat(count)
}

#[test]
fn holes_far_apart_are_joined_long_before_a_sweep_reaches_them() {
    let runs = [("_1", 8), ("1", 400), ("_1", 16), ("1", 400)];
    let picture = runs.map(|(word, count)| run_of(word, count)).concat();
    let (mut heap, _) = drawn(&picture, UNIT, ticks_alone);
    busy_frames(&mut heap, 4);
    assert_eq!(heap.stats().largest_free, 24 * UNIT);
}

#[test]
fn blocks_that_fill_a_gap_below_a_pin_are_not_sent_back_up() {
    let runs = [("1", 20), ("_1", 60), ("1!", 1), ("1", 20), ("_1", 8)];
    let picture = runs.map(|(word, count)| run_of(word, count)).concat();
    let (mut heap, _) = drawn(&picture, UNIT, ticks_alone);
    assert_eq!(busy_frames(&mut heap, 100), 20);
    assert_eq!(heap.stats().largest_free, 40 * UNIT);
}

#[test]
fn few_frames_without_an_allocation_do_not_cost_the_headroom() {
    // The long block can close the gap below it only by way of the headroom.
    let (mut heap, _) = drawn(&format!("_1 8 {}", run_of("_1", 10)), UNIT, ticks_alone);
    busy_frames(&mut heap, 30);
    for _ in 0..10 {
        assert_eq!(heap.defrag(TICK).status, Status::InProgress);
        assert_eq!(heap.stats().largest_free, 10 * UNIT);
    }
    assert_eq!(settle(&mut heap, TICK).status, Status::Done);
    assert_eq!(heap.stats().largest_free, 11 * UNIT);
}

#[test]
fn joining_and_packing_do_not_undo_each_other_in_a_tight_heap() {
    for (blocks, top) in [("_3 4 5 2 10 11", 26), ("_6 5 8 3 9 3! 5 6!", 25)] {
        let picture = format!("{blocks} {}", run_of("_1", top));
        let (mut heap, _) = drawn(&picture, UNIT, ticks_alone);
        busy_frames(&mut heap, 200);
        assert_eq!(busy_frames(&mut heap, 100), 0, "{picture}");
    }
}

#[test]
fn ticks_of_one_slice_pack_a_heap_that_changes_in_every_frame() {
    let picture = [run_of("_1 4 4", 200), run_of("_1", 500)].concat();
    let (mut heap, _) = drawn(&picture, 64, ticks_alone);
    let is_packed_after_a_frame = |_| {
        heap.alloc(layout(128, 16)).unwrap();
        heap.defrag(Budget::time(Duration::from_nanos(1)));
        heap.stats().holes == 0
    };
    assert!((0..200).any(is_packed_after_a_frame));
}

#[test]
fn copy_in_pieces_does_not_keep_requests_from_sharing_the_headroom() {
    let (mut heap, _) = drawn("_8 _8 6 6", UNIT, ticks_alone);
    heap.defrag(TICK);
    assert_eq!(heap.stats().blocks_moved, 0);
    for units in [7, 9] {
        heap.alloc(layout(units * UNIT, 16)).unwrap();
    }
}

#[test]
fn heap_whose_last_hole_is_being_filled_in_pieces_is_not_called_packed() {
    let (mut heap, _) = drawn("_6 6 1", UNIT, ticks_alone);
    assert_eq!(heap.defrag(TICK).status, Status::InProgress);
    assert_eq!(heap.defrag(Budget::ZERO).status, Status::Blocked);
    assert_eq!(settle(&mut heap, TICK).status, Status::Done);
    assert_eq!(heap.stats().holes, 0);
}

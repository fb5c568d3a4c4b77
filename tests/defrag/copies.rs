//! A copy in pieces is not thrown away again and again.

use reloc_heap::{Budget, Error, Goal, Handle, Heap, Obstacle, Status};

use crate::common::layout;
use crate::common::models::subject::{Block, Subject};
use crate::{KIB, drawn, settle, ticks_alone};

const TICK: Budget = Budget::bytes(256 * KIB);

/// Ticks on a 2 MiB hole below a 1 MiB block. Returns the first tick that is not `InProgress`,
/// counted from 1, its status, and the KiB that 200 ticks copy.
fn with_between_ticks<S: Subject>(between: impl Fn(&mut S, Block)) -> (usize, Status, u64) {
    let (heap, blocks) = drawn("_2 1", 1024 * KIB, |builder| builder);
    let mut subject = S::of(heap);
    let statuses = (1..=200).map(|tick| {
        let status = subject.defrag(TICK).status;
        between(&mut subject, Block::Plain(blocks[0]));
        (tick, status)
    });
    let ends: Vec<_> = statuses.filter(|end| end.1 != Status::InProgress).collect();
    assert_eq!(ends.len(), 201 - ends[0].0, "the ticks started again");
    (ends[0].0, ends[0].1, subject.stats().bytes_moved >> 10)
}

#[test]
fn neither_reading_plain_data_nor_trim_restarts_a_copy() {
    fn check<S: Subject>() {
        let settled = (4, Status::Done, 1024);
        assert_eq!(
            with_between_ticks::<S>(|it, block| it.glance(block)),
            settled
        );
        assert_eq!(with_between_ticks::<S>(|it, _| it.trim()), settled);
    }
    check::<Heap>();
    #[cfg(feature = "sync")]
    check::<crate::common::models::subject::Shared>();
}

#[test]
fn block_that_is_pinned_between_ticks_wastes_one_piece_and_the_ticks_end() {
    let (tick, status, copied) = with_between_ticks::<Heap>(|heap, block| {
        heap.hold(block);
        heap.release(block);
    });
    assert_eq!((status, copied), (Status::Blocked, 256));
    assert!(tick <= 6, "{tick}");
}

#[test]
fn slice_that_is_read_every_frame_moves_in_pieces_if_it_was_inserted_as_plain_data() {
    type Insert = fn(&mut Heap, &[[f32; 3]]) -> Result<Handle<[[f32; 3]]>, Error>;
    let last_report = |insert: Insert| {
        let mut heap = Heap::new(4096 * KIB).unwrap();
        let below = heap.alloc(layout(2048 * KIB, 16)).unwrap();
        let mesh = insert(&mut heap, &vec![[1.0; 3]; 64 * KIB]).unwrap();
        heap.free(below).unwrap();
        for _ in 0..20 {
            heap.defrag(TICK);
            assert_eq!(heap[mesh][0], [1.0; 3]);
        }
        heap.defrag(TICK)
    };
    assert_eq!(last_report(Heap::insert_pod_slice).status, Status::Done);
    let obstacle = last_report(Heap::insert_slice).obstacle;
    assert!(
        matches!(obstacle, Some(Obstacle::Budget { least_bytes, .. }) if least_bytes == 768 * KIB)
    );
}

#[test]
fn refusals_change_no_progress() {
    const UNIT: usize = 64 * KIB;
    let frames_to_fit = |alloc_budget, asks: &dyn Fn(usize) -> Vec<usize>| {
        let settings = |builder: reloc_heap::HeapBuilder| builder.alloc_budget(alloc_budget);
        let (mut heap, _) = drawn("_1 2 _2 4 _3 4 _3", UNIT, settings);
        heap.alloc(layout(9 * UNIT, 16)).unwrap_err();
        (1..100).find(|&frame| {
            heap.defrag(Budget::bytes(UNIT));
            heap.stats().largest_free == 9 * UNIT || {
                for size in asks(frame) {
                    heap.alloc(layout(size, 16)).unwrap_err();
                }
                false
            }
        })
    };
    for alloc_budget in [Budget::ZERO, Budget::bytes(4096)] {
        let unasked = frames_to_fit(alloc_budget, &|_| vec![]);
        assert!(unasked.is_some());
        let same = frames_to_fit(alloc_budget, &|_| vec![9 * UNIT; 3]);
        let always_new = frames_to_fit(alloc_budget, &|frame| vec![9 * UNIT - 16 * frame]);
        assert_eq!([same, always_new], [unasked; 2]);
    }
}

#[test]
fn asking_again_with_no_ticks_gets_there_on_the_allocations_own_budget() {
    let settings = |builder: reloc_heap::HeapBuilder| builder.alloc_budget(Budget::bytes(8 * KIB));
    let (mut heap, _) = drawn(&"_1 2 ".repeat(100), KIB, settings);
    let tries = (0..100).position(|_| heap.alloc(layout(100 * KIB, 16)).is_ok());
    assert!(tries.is_some_and(|tries| tries > 10), "{tries:?}");
}

#[test]
fn headroom_and_packing_do_not_throw_away_each_others_copies() {
    let picture = ["_64 48 1! ", &"_63 1! ".repeat(4), "96!"].concat();
    let (mut heap, _) = drawn(&picture, 16 * KIB, ticks_alone);
    // Time for two copies of the one block that can move.
    for _ in 0..24 {
        let scratch = heap.alloc(layout(8 * KIB, 16)).unwrap();
        heap.free(scratch).unwrap();
        heap.defrag(Budget::bytes(64 * KIB));
    }
    assert_eq!(heap.stats().blocks_moved, 2);
    assert_eq!(settle(&mut heap, TICK).status, Status::Blocked);
}

#[test]
fn copy_that_fills_the_last_hole_exactly_is_finished_for_the_headroom() {
    let settings = |builder| ticks_alone(builder).goal(Goal::Headroom);
    let (mut heap, _) = drawn("_6 8 6 _7", 64 * KIB, settings);
    assert_eq!(settle(&mut heap, TICK).status, Status::Done);
    assert_eq!(heap.stats().largest_free, 13 * 64 * KIB);
}

#[test]
fn ticks_for_headroom_copy_into_the_longest_hole_if_nothing_else_helps() {
    // The 6 is too long to slide within a tick, and only the longest hole holds it.
    for picture in ["_4 6 _4 1! _8", "_8 1! _4 6 _4", "_8 1! _4 6 _4 1!"] {
        let settings = |builder| ticks_alone(builder).goal(Goal::Headroom);
        let (mut heap, _) = drawn(picture, 64 * KIB, settings);
        let status = settle(&mut heap, TICK).status;
        let units = heap.stats().largest_free / (64 * KIB);
        assert_eq!((status, units), (Status::Done, 14), "{picture}");
    }
}

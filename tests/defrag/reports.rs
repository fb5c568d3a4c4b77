//! Errors and reports name the real cause.

use reloc_heap::{Budget, Error, Heap, Obstacle, Status};

use crate::common::layout;
use crate::{KIB, drawn, settle, ticks_alone};

#[track_caller]
fn refusal(heap: &mut Heap, size: usize, align: usize) -> (Option<Obstacle>, String) {
    match heap.alloc(layout(size, align)) {
        Err(error @ Error::Fragmented { obstacle, .. }) => (obstacle, error.to_string()),
        other => panic!("{other:?}"),
    }
}

#[track_caller]
fn least_bytes(obstacle: Option<Obstacle>) -> usize {
    match obstacle {
        Some(Obstacle::Budget { least_bytes, .. }) => least_bytes,
        other => panic!("{other:?}"),
    }
}

#[test]
fn refusal_asks_for_ticks_only_while_they_can_help_and_then_for_the_least_budget() {
    let (mut heap, _) = drawn("_1 90 _1 20 _1 30 _1", KIB, ticks_alone);
    let (obstacle, message) = refusal(&mut heap, 3 * KIB, 16);
    assert!(
        obstacle.is_none() && message.contains("call defrag"),
        "{message}"
    );

    let report = settle(&mut heap, Budget::bytes(4 * KIB));
    let (obstacle, message) = refusal(&mut heap, 3 * KIB, 16);
    assert_eq!([report.obstacle, obstacle].map(least_bytes), [30 * KIB; 2]);
    assert!(
        message.contains("30720") && !message.contains("call defrag"),
        "{message}"
    );

    settle(&mut heap, Budget::bytes(30 * KIB - 16));
    refusal(&mut heap, 3 * KIB, 16);
    settle(&mut heap, Budget::bytes(30 * KIB));
    heap.alloc(layout(3 * KIB, 16)).unwrap();
}

#[test]
fn first_refusal_names_the_budget_if_the_ticks_are_blocked_already() {
    let (mut heap, _) = drawn("_1 20 _1 90 _1", KIB, ticks_alone);
    let report = settle(&mut heap, Budget::bytes(4 * KIB));
    assert_eq!(least_bytes(report.obstacle), 90 * KIB);
    assert_eq!(least_bytes(refusal(&mut heap, 2 * KIB, 16).0), 20 * KIB);
    assert_eq!(
        settle(&mut heap, Budget::bytes(90 * KIB)).status,
        Status::Done
    );
}

#[test]
fn refusal_and_reports_name_the_pin_that_is_in_the_way() {
    for alloc_budget in [Budget::ZERO, Budget::UNLIMITED] {
        let (mut heap, blocks) = drawn("9! _2 1! _2 9!", KIB, |it| it.alloc_budget(alloc_budget));
        let (obstacle, message) = refusal(&mut heap, 4 * KIB, 16);
        assert!(
            message.contains("unpin") && !message.contains("defrag"),
            "{message}"
        );
        let room = heap.make_room(layout(4 * KIB, 16), Budget::UNLIMITED);
        for obstacle in [
            obstacle,
            room.obstacle,
            heap.defrag(Budget::UNLIMITED).obstacle,
        ] {
            let bits = blocks[1].to_bits();
            assert!(
                matches!(obstacle, Some(Obstacle::Pin { handle_bits, .. }) if handle_bits == bits)
            );
        }
        assert!(matches!(
            heap.compact().obstacle,
            Some(Obstacle::Pin { .. })
        ));
    }
}

#[test]
fn refusal_names_the_alignment_when_the_free_bytes_are_padding() {
    for alloc_budget in [Budget::ZERO, Budget::UNLIMITED] {
        for (size, align) in [(100, 4096), (4096, 16)] {
            let builder = Heap::builder(2 * 4096 + 368).alloc_budget(alloc_budget);
            let mut heap = builder.build().unwrap();
            (0..3).for_each(|_| _ = heap.alloc(layout(100, 4096)).unwrap());
            let (obstacle, message) = refusal(&mut heap, size, align);
            assert_eq!(obstacle, Some(Obstacle::Alignment));
            assert!(
                message.contains("alignment") && !message.contains("defrag"),
                "{message}"
            );
        }
    }
}

#[test]
fn report_names_a_budget_of_zero_and_bytes_that_are_not_free() {
    let (mut heap, _) = drawn("_1 2 _1", KIB, ticks_alone);
    assert_eq!(least_bytes(heap.defrag(Budget::ZERO).obstacle), 16);
    let report = heap.make_room(layout(3 * KIB, 16), Budget::UNLIMITED);
    assert_eq!(report.obstacle, Some(Obstacle::Capacity));
}

//! The work of a call is in proportion to what it achieves.

use reloc_heap::{Budget, Heap, OffsetHeap, OffsetSpanKind, SpanKind, Status};

use crate::common::{GOALS, layout};
use crate::{KIB, drawn, settle};

/// It buys about a thousand steps of planning, so a tick that walks every block is `InProgress`.
const BRIEF: Budget = Budget::blocks(1);

/// Keeps a heap full with blocks of log-uniform sizes, of which one in `growths` grows another.
fn keep_full(capacity: u64, [least, most]: [f64; 2], growths: u8) {
    let mut space = OffsetHeap::builder(capacity).granule(16).build().unwrap();
    let (mut random, mut live, mut used) = (fastrand::Rng::with_seed(11), Vec::new(), 0);
    let mut calls_that_moved = 0;
    for _ in 0..2000 {
        let size = ((least * (most / least).powf(random.f64())) as u64).next_multiple_of(16);
        while used + size > capacity {
            let (block, size) = live.swap_remove(random.usize(..live.len()));
            space.free(block).unwrap();
            used -= size;
        }
        let is_free = |kind| kind == OffsetSpanKind::Free;
        let above_a_hole = space.walk().skip_while(|span| !is_free(span.kind));
        let to_pack = above_a_hole.filter(|span| !is_free(span.kind));
        let mut allowed = to_pack.map(|span| span.len).sum();
        if live.len() > 4 && random.u8(..) < growths {
            let index = random.usize(..live.len());
            live[index].1 += size;
            space.resize(live[index].0, live[index].1).unwrap();
            // The blocks above a growing one may have to move up, which packing never does.
            allowed = used;
        } else {
            live.push((space.alloc(size, 16).unwrap(), size));
        }
        used += size;
        let moved: u64 = space.take_copies().map(|copy| copy.len).sum();
        assert!(moved <= allowed, "{size} moved {moved}, past {allowed}");
        calls_that_moved += usize::from(moved > 0);
    }
    assert!(calls_that_moved > 50);
}

#[test]
fn allocation_never_moves_more_than_one_compaction_would() {
    keep_full(32 << 20, [200.0, 1e6], 0);
    keep_full(16 << 20, [1e5, 1e6], 0);
    keep_full(256 << 10, [16.0, 4096.0], 0);
}

#[test]
fn growth_never_moves_more_than_the_live_bytes() {
    keep_full(32 << 20, [200.0, 1e6], 64);
    keep_full(16 << 20, [1e5, 1e6], 64);
}

/// Counts the ticks of 300 frames that run out of steps, with an allocation and a free in each.
fn busy_ticks(heap: &mut Heap, size: usize) -> usize {
    settle(heap, Budget::UNLIMITED);
    let is_busy = |_: &u32| {
        let scratch = heap.alloc(layout(size, 16)).unwrap();
        heap.free(scratch).unwrap();
        heap.defrag(BRIEF).status == Status::InProgress
    };
    (0..300).filter(is_busy).count()
}

#[test]
fn holes_that_cannot_be_mended_cost_the_ticks_nothing() {
    for goal in GOALS {
        for pattern in ["_1 2! ", "_1 2! 2 2 "] {
            let picture = pattern.repeat(5000) + "_4096";
            let (mut heap, _) = drawn(&picture, 32, |builder| builder.goal(goal));
            assert_eq!(busy_ticks(&mut heap, 8 * KIB), 0, "{goal:?} {pattern}");
        }
    }
}

#[test]
fn block_replaced_at_the_bottom_of_a_packed_heap_costs_no_walk_to_the_top() {
    let (mut heap, blocks) = drawn(&["256 ", &"1 ".repeat(20_000)].concat(), 32, |it| it);
    let mut bottom = blocks[0];
    let is_busy = |_: &u32| {
        heap.free(bottom).unwrap();
        bottom = heap.alloc(layout(8 * KIB, 16)).unwrap();
        heap.defrag(BRIEF).status == Status::InProgress
    };
    let busy = (0..300).filter(is_busy).count();
    assert!(busy < 30, "{busy}");
}

#[test]
fn new_hole_above_many_pins_is_mended_in_the_next_tick() {
    let (mut heap, blocks) = drawn(&("_1 2! ".repeat(5000) + "256 2 _4096"), 32, |it| it);
    settle(&mut heap, Budget::UNLIMITED);
    heap.free(blocks[5000]).unwrap();
    assert_eq!(heap.defrag(BRIEF).blocks_moved, 1);
}

#[test]
fn request_that_pins_rule_out_is_not_searched_for_again_each_frame() {
    let (mut heap, _) = drawn(&("_1 2! ".repeat(5000) + "_512"), 32, |it| it);
    settle(&mut heap, Budget::UNLIMITED);
    for _ in 0..100 {
        heap.alloc(layout(64 * KIB, 16)).unwrap_err();
        let scratch = heap.alloc(layout(8 * KIB, 16)).unwrap();
        heap.free(scratch).unwrap();
        assert_eq!(heap.defrag(BRIEF).status, Status::Blocked);
    }
}

#[test]
fn ticks_that_look_only_at_changes_leave_nothing_that_a_compaction_could_slide() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut heap = Heap::builder(1 << 20).max_blocks(4000).build().unwrap();
        let add = |heap: &mut Heap, random: &mut fastrand::Rng| {
            let size = random.usize(1..8 * KIB) >> [0, 5, 5, 5, 5, 5][random.usize(..6)];
            heap.alloc(layout(size + 1, 16)).ok()
        };
        let mut live: Vec<_> = (0..1200)
            .filter_map(|_| add(&mut heap, &mut random))
            .collect();
        let mut pinned = Vec::new();
        for _ in 0..150 {
            let budget = Budget::bytes(random.usize(2..64) * KIB);
            for _ in 0..random.usize(..6) {
                let block = live.swap_remove(live.len() - 1 - random.usize(..live.len()) / 8);
                match random.u8(..8) {
                    0 if seed % 3 > 0 => pinned.push((block, heap.pin(block).unwrap())),
                    1 => live.extend([block].into_iter().inspect(|&block| {
                        _ = heap.resize(block, random.usize(..KIB), 0);
                    })),
                    2 => live.extend([block].into_iter().chain(pinned.pop().map(|(block, _)| {
                        heap.unpin(block).unwrap();
                        block
                    }))),
                    3 => {
                        live.push(block);
                        heap.defrag(budget);
                    }
                    _ => {
                        heap.free(block).unwrap();
                        live.extend(add(&mut heap, &mut random));
                    }
                }
            }
            let status = settle(&mut heap, budget.and(Budget::bytes(16 * KIB))).status;
            assert_eq!(status == Status::Done, heap.stats().holes == 0, "{seed}");
            settle(&mut heap, Budget::bytes(16 * KIB));
            let spans: Vec<_> = heap.walk().map(|span| span.kind).collect();
            let could_slide = |pair: &[_]| {
                matches!(
                    pair,
                    [SpanKind::Free, SpanKind::Block { pinned: false, .. }]
                )
            };
            assert!(!spans.windows(2).any(could_slide), "{seed}");
        }
        heap.check().unwrap();
    }
}

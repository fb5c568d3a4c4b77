//! What `game-loop.md`, `systems.md` and `debugging.md` advise in prose, followed as it is written.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use reloc_heap::{Budget, Error, Goal, Handle, Heap, HeapBuilder, Obstacle, Status};

use crate::common::layout;
use crate::{Filled, settle};

const KIB: usize = 1 << 10;

/// 200 blocks of 1 KiB, of which every other is freed.
fn riddled(builder: HeapBuilder) -> (Heap, Filled) {
    let mut heap = builder.build().unwrap();
    let mut filled = Filled::new(&mut heap, [KIB; 200]);
    filled.free_every_other(&mut heap);
    (heap, filled)
}

#[test]
fn heaps_that_share_one_time_budget_all_get_packed() {
    let mut heaps = [(); 3].map(|()| riddled(Heap::builder(200 * KIB)));
    let mut frame = || {
        let (start, time) = (Instant::now(), Duration::from_micros(100));
        let left = || Budget::time(time.saturating_sub(start.elapsed()));
        let statuses = heaps.each_mut().map(|(heap, _)| heap.defrag(left()).status);
        statuses == [Status::Done; 3]
    };
    assert!((0..1_000_000).any(|_| frame()));
    for (heap, filled) in &heaps {
        assert_eq!(heap.stats().holes, 0);
        filled.verify(heap);
    }
}

#[test]
fn headroom_spares_a_half_empty_heap_the_moves_that_packing_makes_under_churn() {
    let [headroom, packed] = [Goal::Headroom, Goal::Packed].map(|goal| {
        let mut heap = Heap::builder(2 << 20).goal(goal).build().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let mut live = Vec::from_iter((0..100).map(|_| heap.alloc(layout(8 * KIB, 16)).unwrap()));
        for _ in 0..300 {
            heap.free(live.swap_remove(random.usize(..100))).unwrap();
            live.push(
                heap.alloc(layout(random.usize(5 * KIB..11 * KIB), 16))
                    .unwrap(),
            );
            heap.defrag(Budget::bytes(16 * KIB));
        }
        heap.stats().bytes_moved
    });
    assert!(headroom == 0 && packed > 0, "{headroom}, {packed}");
}

#[test]
fn budget_of_blocks_bounds_the_calls_of_the_listener() {
    let (mut heap, _) = riddled(Heap::builder(200 * KIB));
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&calls);
    heap.on_move(move |_| _ = counted.fetch_add(1, Relaxed));
    let mut ticks = (0..1000).map(|_| (heap.defrag(Budget::blocks(3)), calls.swap(0, Relaxed)));
    assert!(ticks.any(|(report, calls)| {
        assert!(calls <= 3);
        report.status == Status::Done
    }));
    assert_eq!(heap.stats().holes, 0);
}

#[test]
fn releasing_the_block_that_the_obstacle_names_unblocks_the_ticks() {
    let mut heap = Heap::new(64 * KIB).unwrap();
    let mut filled = Filled::new(&mut heap, [KIB, 8 * KIB]);
    filled.free(&mut heap, [0]);
    heap.pin(filled.handle(1)).unwrap();
    assert_eq!(settle(&mut heap, Budget::UNLIMITED), Status::Blocked);
    let Some(Obstacle::Pin { handle_bits, .. }) = heap.defrag(Budget::UNLIMITED).obstacle else {
        panic!("the pin is not named");
    };
    heap.unpin(Handle::<[u8]>::from_bits(handle_bits)).unwrap();
    assert_eq!(settle(&mut heap, Budget::UNLIMITED), Status::Done);
}

#[test]
fn smaller_alignments_or_a_larger_heap_help_where_padding_or_capacity_is_the_obstacle() {
    let obstacle = |capacity, align, size| {
        let mut heap = Heap::new(capacity).unwrap();
        (0..4).for_each(|_| _ = heap.alloc(layout(16, align)).unwrap());
        heap.make_room(layout(size, 16), Budget::UNLIMITED).obstacle
    };
    assert_eq!(obstacle(16 * KIB, 4096, 8 * KIB), Some(Obstacle::Alignment));
    assert_eq!(obstacle(16 * KIB, 16, 8 * KIB), None);
    assert_eq!(obstacle(16 * KIB, 16, 16 * KIB), Some(Obstacle::Capacity));
    assert_eq!(obstacle(32 * KIB, 4096, 16 * KIB), None);
}

#[test]
fn pin_in_the_middle_halves_the_largest_block_and_the_pinned_region_does_not() {
    let builder = Heap::builder(64 * KIB).pinned_capacity(4 * KIB);
    let (mut heap, large) = (builder.build().unwrap(), layout(40 * KIB, 16));
    let mut filled = Filled::new(&mut heap, [31 * KIB, 2 * KIB, 31 * KIB]);
    heap.pin(filled.handle(1)).unwrap();
    filled.free(&mut heap, [0, 2]);
    assert!(matches!(heap.alloc(large), Err(Error::Fragmented { .. })));

    heap.unpin(filled.handle(1)).unwrap();
    filled.free(&mut heap, [1]);
    heap.alloc_pinned(layout(2 * KIB, 16)).unwrap();
    heap.alloc(layout(64 * KIB, 16)).unwrap();
}

#[test]
fn block_of_the_pinned_region_lets_the_top_of_an_elastic_heap_come_down() {
    let mut heap = Heap::elastic().pinned_capacity(4 * KIB).build().unwrap();
    let level = heap.alloc(layout(16 << 20, 16)).unwrap();
    let mixer = heap.insert_pinned(7_u32).unwrap();
    heap.free(level).unwrap();
    assert_eq!(settle(&mut heap, Budget::bytes(2 << 20)), Status::Done);
    assert!(heap.capacity() < 2 << 20 && heap[mixer] == 7);
}

#[test]
#[cfg(feature = "debug")]
fn guards_take_32_bytes_of_the_capacity_for_each_block() {
    let aids = reloc_heap::aids::Aids::NONE.guards(true);
    let mut heap = Heap::builder(100 * (64 + 32)).aids(aids).build().unwrap();
    let blocks = std::iter::from_fn(|| heap.alloc(layout(64, 16)).ok());
    assert_eq!(blocks.count(), 100);
}

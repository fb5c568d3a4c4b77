//! "The budget is a promise."

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use reloc_heap::{Budget, Error, Goal, Handle, Heap, Status};

use crate::common::{GOALS, layout, pattern};
use crate::{Filled, settle};

const LARGE: usize = 64 << 10;
const PIECE: Budget = Budget::bytes(4096);

/// A large block, of which one piece has been copied into the hole below it.
fn in_mid_copy(capacity: usize) -> (Heap, Handle<[u8]>) {
    let mut heap = Heap::new(capacity).unwrap();
    let mut filled = Filled::new(&mut heap, [LARGE, LARGE]);
    filled.free(&mut heap, [0]);
    let report = (0..100)
        .map(|_| heap.defrag(PIECE))
        .find(|report| report.bytes_moved > 0);
    assert_eq!(report.map(|report| report.blocks_moved), Some(0));
    (heap, filled.handle(1))
}

#[test]
fn large_block_is_copied_over_several_calls_and_stays_readable() {
    let (mut heap, block) = in_mid_copy(8 * LARGE);
    let old_address = heap[block].as_ptr();
    while heap.stats().blocks_moved == 0 {
        assert_eq!(heap[block].as_ptr(), old_address);
        assert_eq!(heap.defrag(PIECE).bytes_moved, 4096);
        assert!(heap[block] == pattern(1, LARGE));
    }
    assert_eq!(
        (heap.stats().bytes_moved, heap.stats().holes),
        (LARGE as u64, 0)
    );
}

#[test]
fn write_in_mid_copy_is_there_after_the_move() {
    let ways: [crate::CallOnBlock; 5] = [
        |heap, block| heap[block][0] ^= 1,
        |heap, block| heap.get_disjoint_mut([block]).unwrap()[0][0] ^= 1,
        |heap, _| heap.iter_mut::<[u8]>().for_each(|(_, bytes)| bytes[0] ^= 1),
        |heap, _| {
            let keep = |_, bytes: &mut [u8]| {
                bytes[0] ^= 1;
                true
            };
            heap.retain(keep).unwrap();
        },
        |heap, block| {
            // SAFETY: the block is pinned and not borrowed.
            unsafe { heap.pin(block).unwrap().as_mut()[0] ^= 1 };
            heap.unpin(block).unwrap();
        },
    ];
    let mut expected = pattern(1, LARGE);
    expected[0] ^= 1;
    for write in ways {
        let (mut heap, block) = in_mid_copy(8 * LARGE);
        write(&mut heap, block);
        assert_eq!(settle(&mut heap, PIECE), Status::Done);
        assert!(heap[block] == expected && heap.stats().holes == 0);
    }
}

#[test]
fn change_through_a_shared_reference_in_mid_copy_is_kept() {
    let mut heap = Heap::new(8 * LARGE).unwrap();
    let below = heap.alloc(layout(LARGE, 16)).unwrap();
    let counters = heap
        .insert_iter((0..LARGE / 8).map(|_| AtomicU64::new(0)))
        .unwrap();
    heap.free(below).unwrap();
    for _ in 0..40 {
        heap.defrag(PIECE);
        heap[counters][0].fetch_add(1, Relaxed);
    }
    assert_eq!(
        heap.defrag(PIECE).status,
        Status::Blocked,
        "reads must not keep ticks going"
    );
    assert_eq!(settle(&mut heap, PIECE), Status::Done);
    assert_eq!(
        (heap[counters][0].load(Relaxed), heap.stats().holes),
        (40, 0)
    );
}

#[test]
fn free_or_resize_in_mid_copy_leaks_nothing() {
    for len in [None, Some(0), Some(100), Some(LARGE + 100)] {
        let (mut heap, block) = in_mid_copy(8 * LARGE);
        match len {
            Some(len) => heap.resize(block, len, 0).unwrap(),
            None => heap.free(block).unwrap(),
        }
        settle(&mut heap, PIECE);
        heap.check().unwrap();
        assert_eq!(heap.get(block).map(<[u8]>::len), len);
        let kept = len.unwrap_or(0).min(LARGE);
        assert!(
            heap.get(block)
                .is_none_or(|bytes| bytes[..kept] == pattern(1, LARGE)[..kept])
        );
        assert_eq!(
            heap.stats().used_bytes,
            len.unwrap_or(0).next_multiple_of(16)
        );
    }
}

#[test]
fn allocation_takes_the_range_held_for_a_copy() {
    let (mut heap, block) = in_mid_copy(2 * LARGE);
    assert_eq!(heap.stats().largest_free, LARGE);
    let newcomer = heap.alloc(layout(LARGE, 16)).unwrap();
    assert_eq!(settle(&mut heap, PIECE), Status::Done);
    assert!(heap[block] == pattern(1, LARGE) && heap[newcomer] == [0; LARGE]);
}

#[test]
fn block_written_every_frame_does_not_hold_up_the_others() {
    let mut heap = Heap::new(8 * LARGE).unwrap();
    let sizes = [LARGE, LARGE].into_iter().chain([2048; 40]);
    let mut filled = Filled::new(&mut heap, sizes);
    filled.free_every_other(&mut heap);
    for _ in 0..200 {
        heap.defrag(PIECE);
        heap.get_mut(filled.handle(1)).unwrap();
    }
    assert!(heap.stats().holes <= 1);
    assert_eq!(
        (settle(&mut heap, PIECE), heap.stats().holes),
        (Status::Done, 0)
    );
    filled.verify(&heap);
}

#[test]
fn block_that_cannot_be_copied_in_pieces_ends_blocked_and_compact_moves_it() {
    let mut heap = Heap::new(LARGE + 8192).unwrap();
    let mut filled = Filled::new(&mut heap, [1040, LARGE, 2048, 2048]);
    filled.free_every_other(&mut heap);
    assert_eq!(settle(&mut heap, PIECE), Status::Blocked);
    assert_eq!(heap.stats().holes, 1, "the hole above it goes on");
    assert_eq!(
        (heap.compact().status, heap.stats().holes),
        (Status::Done, 0)
    );
    filled.verify(&heap);
}

#[test]
fn ticks_go_on_until_a_refused_request_fits() {
    for goal in GOALS {
        let builder = Heap::builder(1 << 20).goal(goal).alloc_budget(Budget::ZERO);
        let mut heap = builder.build().unwrap();
        let mut filled = Filled::new(&mut heap, [2048; 512]);
        filled.free_every_other(&mut heap);
        let all_that_is_free = layout(512 << 10, 16);
        assert!(matches!(
            heap.alloc(all_that_is_free),
            Err(Error::Fragmented { .. })
        ));
        assert_eq!(settle(&mut heap, PIECE), Status::Done);
        heap.alloc(all_that_is_free).unwrap();
        filled.verify(&heap);
    }
}

#[test]
fn healthy_heap_costs_nothing_under_headroom() {
    let mut heap = Heap::builder(1 << 20).goal(Goal::Headroom).build().unwrap();
    Filled::new(&mut heap, [2048; 100]).free_every_other(&mut heap);
    assert_eq!(settle(&mut heap, PIECE), Status::Done);
    assert_eq!(heap.stats().bytes_moved, 0);
}

#[test]
fn allocation_clears_the_cheapest_range() {
    let sizes = [[8192, 2048]; 20]
        .concat()
        .into_iter()
        .chain([8192, 4096, 1040, 4096, 8192]);
    let mut heap = Heap::new(sizes.clone().sum()).unwrap();
    let mut filled = Filled::new(&mut heap, sizes);
    filled.free(&mut heap, (1..44).step_by(2));
    heap.alloc(layout(9000, 16)).unwrap();
    assert_eq!(heap.stats().bytes_moved, 1040);
    filled.verify(&heap);
}

#[test]
fn planning_counts_against_a_small_budget() {
    let mut heap = Heap::builder(4 << 20).max_blocks(100_000).build().unwrap();
    let mut filled = Filled::new(&mut heap, vec![32; 100_000]);
    filled.free_every_other(&mut heap);
    (1..100_000)
        .step_by(2)
        .for_each(|index| _ = heap.pin(filled.handle(index)).unwrap());
    let calls =
        (0..1_000_000).position(|_| heap.defrag(Budget::blocks(1)).status != Status::InProgress);
    assert!(calls.unwrap() > 10, "one call looked at every block");
    assert_eq!(heap.defrag(Budget::blocks(1)).status, Status::Blocked);
}

#[test]
fn byte_budgets_give_the_same_moves_on_every_run() {
    let run = || {
        let mut heap = Heap::builder(256 << 10).handle_seed(1).build().unwrap();
        let (mut random, mut live) = (fastrand::Rng::with_seed(3), Vec::new());
        for _ in 0..3000 {
            match heap.alloc(layout(random.usize(..9000), 1 << random.u8(..13))) {
                Ok(handle) => live.push(handle),
                Err(_) => heap
                    .free(live.swap_remove(random.usize(..live.len())))
                    .unwrap(),
            }
            heap.defrag(PIECE);
        }
        (heap.stats(), heap.walk().collect::<Vec<_>>())
    };
    assert_eq!(run(), run());
}

#[test]
fn joined_budgets_keep_the_least_of_each_limit() {
    let [short, long] = [1, 2].map(|micros| Budget::time(std::time::Duration::from_micros(micros)));
    let pairs = [
        (short, long),
        (Budget::bytes(16), Budget::bytes(32)),
        (Budget::blocks(1), Budget::blocks(2)),
    ];
    for (less, more) in pairs {
        assert_eq!(
            [less.and(more), more.and(less), Budget::UNLIMITED.and(less)],
            [less; 3]
        );
    }
}

#[test]
fn large_block_steps_up_and_back_over_a_small_hole_every_time() {
    let mut heap = Heap::new(4 * LARGE).unwrap();
    let mut filled = Filled::new(&mut heap, [16; 12].into_iter().chain([LARGE]));
    for small in (0..12).rev() {
        filled.free(&mut heap, [small]);
        assert_eq!(
            (settle(&mut heap, PIECE), heap.stats().holes),
            (Status::Done, 0)
        );
    }
    filled.verify(&heap);
}

#[test]
fn packing_does_not_spend_the_room_made_for_a_request_on_padding() {
    let builder = Heap::builder(28 * 16).alloc_budget(Budget::ZERO);
    let mut heap = builder.build().unwrap();
    let [low, _, high, _] = [(9, 16), (1, 16), (10, 16), (8, 64)]
        .map(|(units, align)| heap.alloc(layout(units * 16, align)).unwrap());
    heap.free(low).unwrap();
    heap.free(high).unwrap();
    assert!(heap.alloc(layout(19 * 16, 16)).is_err());
    while heap.defrag(Budget::bytes(4096)).status == Status::InProgress {}
    heap.alloc(layout(19 * 16, 16)).unwrap();
}

#[test]
fn ticks_pack_around_the_room_made_for_an_aligned_request() {
    for size in (20..36).map(|kibibytes| kibibytes << 10) {
        let mut heap = Heap::builder(1 << 20)
            .alloc_budget(Budget::ZERO)
            .build()
            .unwrap();
        let mut filled = Filled::new(&mut heap, [2048; 512]);
        filled.free_every_other(&mut heap);
        let request = layout(size, 4096);
        assert_eq!(
            heap.make_room(request, Budget::UNLIMITED).status,
            Status::Done
        );
        assert_eq!(
            (settle(&mut heap, PIECE), heap.stats().holes),
            (Status::Done, 0)
        );
        heap.alloc(request).unwrap();
    }
}

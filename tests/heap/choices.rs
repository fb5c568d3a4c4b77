//! Which moves the defragmenter chooses. Byte budgets make these the same on every run.

use std::collections::HashMap;

use crate::common::{
    GOALS,
    asset_stream::{AssetStream, Event},
};
use reloc_heap::{Budget, Goal, Heap, Status};

use crate::common::layout;
use crate::{Filled, settle};

const STREAM: AssetStream = AssetStream {
    resident_bytes: 16 << 20,
    largest_asset: 256 << 10,
    loaded_bytes_per_frame: 64 << 10,
    frames: 2000,
    seed: 2,
};

fn stream(heap: &mut Heap, budget: Budget) {
    let mut resident = HashMap::new();
    for event in STREAM.events() {
        match event {
            Event::Load { asset, size } => {
                _ = resident.insert(asset, heap.alloc_uninit(layout(size, 16)).unwrap())
            }
            Event::Evict { asset } => heap.free(resident.remove(&asset).unwrap()).unwrap(),
            Event::EndFrame => _ = heap.defrag(budget),
        }
    }
}

#[test]
fn streaming_with_no_ticks_moves_a_small_share_of_what_it_loads() {
    let mut heap = Heap::new(STREAM.resident_bytes / 100 * 105).unwrap();
    stream(&mut heap, Budget::ZERO);
    let loaded_bytes = (STREAM.frames * STREAM.loaded_bytes_per_frame) as f64;
    assert!(
        heap.stats().bytes_moved as f64 / loaded_bytes <= 0.12,
        "{:?}",
        heap.stats()
    );
}

#[test]
fn ticks_alone_keep_a_stream_from_refusals() {
    for goal in GOALS {
        let builder = Heap::builder(STREAM.resident_bytes / 100 * 112).goal(goal);
        let mut heap = builder.alloc_budget(Budget::ZERO).build().unwrap();
        stream(&mut heap, Budget::bytes(2 * STREAM.loaded_bytes_per_frame));
    }
}

#[test]
fn headroom_follows_the_largest_request_and_the_free_bytes() {
    const LARGEST: usize = 100 << 10;
    for (holes, wanted) in [
        (60, 108 << 10),
        (100, 150 << 10),
        (200, 200 << 10),
        (400, 300 << 10),
    ] {
        let sizes = [LARGEST].into_iter().chain(vec![2048; 2 * holes]);
        let mut heap = Heap::builder(sizes.clone().sum())
            .goal(Goal::Headroom)
            .build()
            .unwrap();
        Filled::new(&mut heap, sizes).free(&mut heap, (1..2 * holes).step_by(2));
        assert_eq!(settle(&mut heap, Budget::bytes(8192)), Status::Done);
        let reached = heap.stats().largest_free;
        assert!(
            (wanted..wanted + 8192).contains(&reached),
            "{holes}: {reached}"
        );
    }
}

#[test]
fn growth_takes_the_cheaper_side() {
    let sizes = [4096, 3008, 3008, 3008, 1040, 2048, 2048, 2048, 4096];
    let mut heap = Heap::new(sizes.iter().sum()).unwrap();
    let mut filled = Filled::new(&mut heap, sizes);
    filled.free(&mut heap, [0, 8]);
    heap.resize(filled.handle(4), 5000, 0).unwrap();
    assert!(heap.stats().bytes_moved <= 3 * 2048, "{:?}", heap.stats());
}

#[test]
fn allocation_on_a_small_budget_can_finish_a_long_search() {
    let builder = Heap::builder(128 << 10).alloc_budget(Budget::bytes(4096));
    let mut heap = builder.build().unwrap();
    Filled::new(&mut heap, vec![32; 4096]).free_every_other(&mut heap);
    heap.alloc(layout(4096, 16)).unwrap();
}

#[test]
fn ticks_are_blocked_while_a_pin_rules_out_a_request() {
    let mut heap = Heap::builder(16 << 10)
        .goal(Goal::Headroom)
        .build()
        .unwrap();
    let mut filled = Filled::new(&mut heap, [16, 16]);
    heap.pin(filled.handle(1)).unwrap();
    filled.free(&mut heap, [0]);
    let all_that_is_free = heap.stats().free_bytes;
    heap.alloc(layout(all_that_is_free, 16)).unwrap_err();
    assert_eq!(heap.defrag(Budget::UNLIMITED).status, Status::Blocked);
    heap.unpin(filled.handle(1)).unwrap();
    assert_eq!(heap.defrag(Budget::UNLIMITED).status, Status::Done);
    assert_eq!(heap.stats().largest_free, all_that_is_free);
}

#[test]
fn no_time_moves_nothing_and_ample_time_finishes_in_one_call() {
    let mut heap = Heap::new(4 << 20).unwrap();
    Filled::new(&mut heap, vec![2048; 2000]).free_every_other(&mut heap);
    assert_eq!(
        heap.defrag(Budget::time(std::time::Duration::ZERO))
            .bytes_moved,
        0
    );
    let report = heap.defrag(Budget::time(std::time::Duration::from_secs(3600)));
    assert_eq!((report.status, heap.stats().holes), (Status::Done, 0));
}

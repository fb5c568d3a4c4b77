//! Ticks for headroom earn their moves. An `OffsetHeap` has the same planner, and copies nothing.

use std::collections::HashMap;

use crate::common::asset_stream::{AssetStream, Event};
use reloc_heap::{Budget, Goal, OffsetHeap};

const STREAM: AssetStream = AssetStream {
    resident_bytes: 64 << 20,
    largest_asset: 1 << 20,
    loaded_bytes_per_frame: 256 << 10,
    frames: 2000,
    seed: 3,
};

fn copied(space: &mut OffsetHeap) -> u64 {
    space.take_copies().map(|copy| copy.len).sum()
}

/// Returns what the allocations and what the ticks moved in each frame.
fn play(space: &mut OffsetHeap, stream: AssetStream) -> Vec<[u64; 2]> {
    let (mut resident, mut frames, mut by_allocations) = (HashMap::new(), Vec::new(), 0);
    for event in stream.events() {
        match event {
            Event::Load { asset, size } => {
                resident.insert(asset, space.alloc(size as u64, 16).unwrap());
                by_allocations += copied(space);
            }
            Event::Evict { asset } => space.free(resident.remove(&asset).unwrap()).unwrap(),
            Event::EndFrame => {
                space.defrag(Budget::bytes(2 * stream.loaded_bytes_per_frame));
                frames.push([std::mem::take(&mut by_allocations), copied(space)]);
            }
        }
    }
    frames
}

fn space(percent: u64, granule: u64) -> OffsetHeap {
    let builder = OffsetHeap::builder(STREAM.resident_bytes as u64 / 100 * percent);
    builder
        .granule(granule)
        .goal(Goal::Headroom)
        .build()
        .unwrap()
}

fn per_byte_loaded(frames: &[[u64; 2]]) -> [f64; 2] {
    let loaded = (frames.len() * STREAM.loaded_bytes_per_frame) as f64;
    [0, 1].map(|mover| frames.iter().map(|frame| frame[mover]).sum::<u64>() as f64 / loaded)
}

#[test]
fn ticks_move_little_in_a_tight_heap_and_spare_the_allocations_in_a_roomy_one() {
    for granule in [1, 16] {
        let [by_allocations, by_ticks] = per_byte_loaded(&play(&mut space(103, granule), STREAM));
        assert!(
            by_allocations + by_ticks <= 0.5,
            "{by_allocations} + {by_ticks}"
        );
        let [by_allocations, _] = per_byte_loaded(&play(&mut space(110, granule), STREAM));
        assert!(by_allocations <= 0.01, "{by_allocations}");
    }
}

#[test]
fn one_large_request_at_the_start_is_forgotten() {
    let small_assets = AssetStream {
        largest_asset: 32 << 10,
        loaded_bytes_per_frame: 128 << 10,
        resident_bytes: 14 << 20,
        frames: 1000,
        ..STREAM
    };
    for alloc_budget in [Budget::ZERO, Budget::UNLIMITED] {
        let builder = OffsetHeap::builder(16 << 20).goal(Goal::Headroom);
        let mut space = builder.alloc_budget(alloc_budget).build().unwrap();
        let large = space.alloc(2 << 20, 16).unwrap();
        space.free(large).unwrap();
        let frames = play(&mut space, small_assets);
        let late: u64 = frames[600..].iter().flatten().sum();
        assert!(late / 400 < 1024, "{late}");
    }
}

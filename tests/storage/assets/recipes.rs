//! What the manual's page advises in prose, where no other test or snippet does it.

use std::io::{self, Write};
use std::num::ParseIntError;

use reloc_heap::storage::LoadError;
use reloc_heap::{Budget, Error, Goal, Heap};

use super::support::{
    Cache, KIB, MIB, cache, cache_on, cache_without_moves, load, settle, try_load,
};

const TICK: Budget = Budget::bytes(64 * KIB);

#[test]
fn ticks_move_less_for_headroom_than_for_a_packed_heap() {
    let [headroom, packed] = [Goal::Headroom, Goal::Packed].map(|goal| {
        let assets = cache_on(Heap::builder(2 * MIB).goal(goal));
        let mut random = fastrand::Rng::with_seed(1);
        for key in 0..1000 {
            load(&assets, key, random.usize(KIB..16 * KIB));
            assets.remove(&random.usize(key.saturating_sub(100)..=key));
            assets.remove(&key.wrapping_sub(100));
            assets.defrag(TICK);
        }
        assets.stats().bytes_moved
    });
    assert!(headroom < packed / 10, "{headroom} and {packed}");
}

#[test]
fn decoders_own_error_comes_back_from_the_load() {
    let outcome = cache(KIB).get_or_load(0, |out| {
        let width: u8 = "wide".parse().map_err(io::Error::other)?;
        out.write_all(&[width])
    });
    let Err(LoadError::Io(error)) = outcome else {
        panic!("{outcome:?}");
    };
    assert!(error.downcast::<ParseIntError>().is_ok());
}

#[test]
fn loads_without_a_budget_move_nothing_and_succeed_in_a_later_frame() {
    let (assets, mut refusals) = (cache_without_moves(MIB), 0);
    let moved = |assets: &Cache| assets.stats().bytes_moved;
    let mut random = fastrand::Rng::with_seed(1);
    for key in 0..100 {
        let len = random.usize(..200 * KIB);
        let frames = (0..100).find(|_| {
            let before = moved(&assets);
            let outcome = try_load(&assets, key, len);
            assert_eq!(moved(&assets), before);
            if let Err(LoadError::Heap(Error::Fragmented { .. })) = outcome {
                settle(&assets, TICK);
                return false;
            }
            outcome.unwrap();
            true
        });
        refusals += frames.unwrap();
    }
    assert!(refusals > 0);
}

#[test]
fn trace_of_a_full_cache_peaks_at_its_capacity_and_the_misses_show_that_it_is_small() {
    let misses = [10, 30].map(|assets_that_fit| {
        let assets = cache(assets_that_fit * KIB);
        let recording = assets.start_recording(Vec::new());
        (0..90).for_each(|key| drop(load(&assets, key % 30, KIB)));
        let trace = String::from_utf8(assets.finish_recording(recording).unwrap()).unwrap();
        let live = trace.lines().scan(0, |live, line| {
            *live += usize::from(line.starts_with("a "));
            *live -= usize::from(line.starts_with("f "));
            Some(*live)
        });
        assert_eq!(live.max(), Some(assets_that_fit));
        assets.cache_stats().misses
    });
    assert_eq!(misses, [90, 30]);
}

//! Leaving the end of a level to the ticks.

use std::time::Duration;

use reloc_heap::{Budget, Heap, Status};

use super::support::{Cache, KIB, MIB, cache, cache_on, is_whole, load, settle};

const ASSETS: usize = 2000;

fn level_that_is_over(assets: Cache) -> Cache {
    (0..ASSETS).for_each(|key| drop(load(&assets, key, 4 * KIB)));
    assets.evict_unused_later();
    assets
}

#[test]
fn each_tick_evicts_no_more_than_its_budget_allows() {
    for (budget, most) in [
        (Budget::bytes(400 * KIB), 100),
        (Budget::bytes(100), 1),
        (Budget::blocks(7), 7),
        (Budget::time(Duration::from_nanos(1)), 8),
    ] {
        let assets = level_that_is_over(cache(8 * MIB));
        assert_eq!(assets.defrag(Budget::ZERO).status, Status::InProgress);
        assert_eq!(assets.len(), ASSETS);
        while let before @ 1.. = assets.len() {
            let status = assets.defrag(budget).status;
            assert!((1..=most).contains(&(before - assets.len())), "{budget:?}");
            assert!(status == Status::InProgress || assets.is_empty());
        }
        assert_eq!(settle(&assets, budget), Status::Done);
    }
}

#[test]
fn assets_that_are_held_used_again_or_new_stay_and_the_pages_of_the_others_go_back() {
    let assets = level_that_is_over(cache_on(Heap::elastic()));
    let held = assets.get(&0).unwrap();
    assets.defrag(Budget::bytes(64 * KIB));
    std::thread::scope(|scope| _ = scope.spawn(|| drop(assets.get(&1000))));
    load(&assets, ASSETS, KIB);
    assert_eq!(settle(&assets, Budget::bytes(64 * KIB)), Status::Done);
    assert!(assets.len() == 3 && assets.contains(&1000) && assets.contains(&ASSETS));
    assert!(is_whole(&held, 0) && assets.stats().footprint_bytes < 2 * MIB);

    drop(held);
    settle(&assets, Budget::bytes(64 * KIB));
    assert_eq!(assets.len(), 3);
}

#[test]
fn second_call_starts_again_with_what_is_idle_by_then() {
    let assets = level_that_is_over(cache(8 * MIB));
    let held = assets.get(&0);
    assets.defrag(Budget::bytes(64 * KIB));
    drop(held);
    assets.evict_unused_later();
    assets.trim();
    assert_eq!(settle(&assets, Budget::bytes(MIB)), Status::Done);
    assert_eq!(assets.cache_stats().evictions, ASSETS as u64);
}

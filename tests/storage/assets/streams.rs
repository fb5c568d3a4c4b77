//! What a cache moves, keeps and misses over many loads.

use std::collections::VecDeque;
use std::io::Write;

use reloc_heap::storage::{AssetWriter, Eviction};
use reloc_heap::{Budget, Goal, Heap};

use super::support::{
    Cache, KIB, MIB, cache, cache_on, cache_without_moves, is_whole, load, load_in_pieces, try_load,
};
use crate::common::asset_requests::{AssetRequests, Route};

const ORDERS: [Eviction; 2] = [Eviction::LeastRecentlyUsed, Eviction::ScanResistant];

/// Returns whether it was a miss.
fn ask(assets: &Cache, key: usize, len: usize) -> bool {
    let was_cached = assets.contains(&key);
    assets
        .get_or_load(key, |out| Ok(out.zeroed::<u8>(len).map(drop)?))
        .unwrap();
    !was_cached
}

#[test]
fn assets_that_fit_are_never_evicted_even_to_the_last_byte() {
    for (capacity, eviction) in [64 * KIB, 16 * MIB]
        .into_iter()
        .flat_map(|it| ORDERS.map(|order| (it, order)))
    {
        let (assets, mut random) = (
            cache(capacity).with_eviction(eviction),
            fastrand::Rng::with_seed(1),
        );
        for key in 0..400 {
            assets.remove(&random.usize(..=key));
            let len = random.usize(..capacity / 16).min(assets.stats().free_bytes);
            ask(&assets, key, len);
        }
        ask(&assets, 400, assets.stats().free_bytes);
        assert_eq!(
            (assets.cache_stats().evictions, assets.stats().free_bytes),
            (0, 0)
        );
    }
}

#[test]
fn small_cache_evicts_no_more_than_it_must_and_so_does_a_large_one_after_a_level() {
    for capacity in [MIB, 16 * MIB] {
        let (assets, len) = (cache(capacity), capacity / 128);
        (0..300).for_each(|key| _ = ask(&assets, key, len));
        assert!(capacity > MIB || assets.len() == 128);
        assets.evict_unused();
        (0..128).for_each(|key| _ = ask(&assets, key, len));
        assert_eq!(assets.len(), 128);
    }
}

#[test]
fn full_cache_moves_a_fraction_of_what_it_loads_and_stays_nearly_full() {
    const CAPACITY: usize = 32 * MIB;
    let requests = AssetRequests::seeded(CAPACITY);
    let zeros = vec![0; CAPACITY / 25];
    let elastic = Heap::elastic().limit(CAPACITY);
    for (heap, eviction, in_pieces) in [
        (Heap::builder(CAPACITY), ORDERS[0], false),
        (elastic, ORDERS[1], false),
        (Heap::builder(CAPACITY), ORDERS[0], true),
    ] {
        let assets = cache_on(heap.goal(Goal::Headroom)).with_eviction(eviction);
        let (mut loaded, mut by_loads, mut by_ticks, mut used) = (0, 0, 0, Vec::new());
        for key in requests.keys(Route::Anywhere, 5, 1) {
            let (len, before) = (requests.sizes[key], assets.stats().bytes_moved);
            let is_miss = !assets.contains(&key);
            if in_pieces {
                let fill = |out: &mut AssetWriter<'_>| {
                    zeros[..len]
                        .chunks(4 * KIB)
                        .try_for_each(|it| out.write_all(it))
                };
                assets.get_or_load(key, fill).unwrap();
            } else {
                ask(&assets, key, len);
            }
            if !is_miss || assets.cache_stats().evictions == 0 {
                continue;
            }
            let stats = assets.stats();
            let moved = (stats.bytes_moved - before) as usize;
            assert!(
                moved <= 2 * len + CAPACITY / 20,
                "a load of {len} moved {moved}"
            );
            for _ in loaded / (CAPACITY / 256)..(loaded + len) / (CAPACITY / 256) {
                by_ticks += assets.defrag(Budget::bytes(CAPACITY / 128)).bytes_moved;
            }
            (loaded, by_loads) = (loaded + len, by_loads + moved);
            used.push(stats.used_bytes as u64);
        }
        let mean_used = (used.iter().sum::<u64>() / used.len() as u64) as usize;
        let figures = format!(
            "{eviction:?}, {in_pieces}: {loaded} loaded, {by_loads} and {by_ticks} moved, {mean_used} used"
        );
        assert!(
            by_loads < loaded / 10 * 3 && by_loads + by_ticks < loaded / 2,
            "{figures}"
        );
        assert!(mean_used > CAPACITY / 100 * 97, "{figures}");
    }
}

#[test]
fn stream_goes_on_when_loads_move_nothing_and_ticks_are_shorter_than_the_assets() {
    for (capacity, loads) in [(96 * KIB, 1500), (5 * MIB, 150)] {
        for (held_count, in_pieces) in [(0, false), (2, false), (0, true), (2, true)] {
            let (assets, mut held) = (cache_without_moves(capacity), VecDeque::new());
            let (mut random, tick) = (fastrand::Rng::with_seed(2), Budget::bytes(capacity / 64));
            for key in 0..loads {
                let len = random.u32(capacity as u32 / 50..capacity as u32 / 5) as usize;
                let attempt = |_| match in_pieces {
                    true => load_in_pieces(&assets, key, len, capacity / 40),
                    false => try_load(&assets, key, len),
                };
                let mut frames = (0..200).map(attempt).inspect(|_| _ = assets.defrag(tick));
                let asset = frames.find_map(Result::ok);
                let asset = asset.unwrap_or_else(|| {
                    panic!("load {key} of {capacity}, {held_count}, {in_pieces}")
                });
                assert!(is_whole(&asset, key));
                held.push_front(asset);
                held.truncate(held_count);
                drop(assets.get(&key.saturating_sub(random.u32(..8) as usize)));
            }
            assets.check().unwrap();
        }
    }
}

#[test]
fn favourites_outlast_a_scan_only_in_the_scan_resistant_order() {
    let survivors = ORDERS.map(|eviction| {
        let assets = cache(100 * KIB).with_eviction(eviction);
        (0..200).for_each(|turn| _ = ask(&assets, turn % 50, KIB));
        (1000..3000).for_each(|key| _ = ask(&assets, key, KIB));
        (0..50).filter(|key| assets.contains(key)).count()
    });
    assert_eq!(survivors, [0, 50]);
}

#[test]
fn scan_resistant_order_follows_new_favourites_and_keeps_part_of_a_loop_too_long_for_it() {
    let assets = cache(100 * KIB).with_eviction(Eviction::ScanResistant);
    let misses = |keys: std::ops::Range<usize>| keys.filter(|&key| ask(&assets, key, KIB)).count();
    for level in [0, 1000, 2000] {
        let in_all: usize = (0..30).map(|_| misses(level..level + 80)).sum();
        assert!(in_all <= 4 * 80, "{in_all} misses in level {level}");
        assert_eq!(misses(level..level + 80), 0);
    }
    (0..39).for_each(|_| _ = misses(5000..5150));
    let last_round = misses(5000..5150);
    assert!(last_round < 100, "{last_round}");
}

#[test]
fn scan_resistant_order_misses_less_on_a_games_requests() {
    let requests = AssetRequests::seeded(8 * MIB);
    let missed = |route, eviction| {
        let (assets, keys) = (
            cache(8 * MIB).with_eviction(eviction),
            requests.keys(route, 20, 3),
        );
        let lens = keys.iter().map(|&key| (key, requests.sizes[key]));
        lens.filter(|&(key, len)| ask(&assets, key, len))
            .map(|(_, len)| len)
            .sum::<usize>()
    };
    let [by_age, resistant] = ORDERS.map(|eviction| missed(Route::Anywhere, eviction));
    assert!(resistant < by_age, "{resistant} and {by_age}");
    // Here an order by age is hard to beat.
    let [by_age, resistant] = ORDERS.map(|eviction| missed(Route::Nearby, eviction));
    assert!(resistant < by_age + by_age / 10, "{resistant} and {by_age}");
}

#[test]
fn asset_that_was_held_for_long_is_evicted_in_its_turn_after_that() {
    for eviction in ORDERS {
        let assets = cache(16 * KIB).with_eviction(eviction);
        let held = load(&assets, 0, 8 * KIB);
        let stream = |keys: std::ops::Range<usize>| {
            for key in keys.flat_map(|key| [key; 3]) {
                ask(&assets, key, KIB);
            }
        };
        stream(1..100);
        drop(held);
        stream(100..104);
        assert!(eviction != Eviction::LeastRecentlyUsed || assets.contains(&0));
        stream(104..200);
        assert!(!assets.contains(&0));
    }
}

#[test]
fn eviction_after_every_asset_was_hit_takes_an_old_one_and_is_soon_exact_again() {
    const ASSETS: usize = 5000;
    let assets = cache(ASSETS * 16);
    let mut keys: Vec<_> = (0..ASSETS).collect();
    keys.iter().for_each(|&key| drop(load(&assets, key, 16)));
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    keys.iter().for_each(|key| drop(assets.get(key)));

    (ASSETS..ASSETS + 5).for_each(|key| drop(load(&assets, key, 16)));
    assert!(keys[100..].iter().all(|key| assets.contains(key)));
    (ASSETS + 5..ASSETS + 100).for_each(|key| drop(load(&assets, key, 16)));
    assert!(keys[..100].iter().all(|key| !assets.contains(key)));
}

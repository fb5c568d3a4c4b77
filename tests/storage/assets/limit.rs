//! The limit, and the memory that a cache gives back.

use reloc_heap::storage::LoadError;
use reloc_heap::{Budget, Error, Goal, Heap, HeapBuilder, Status};

use super::support::{Cache, KIB, MIB, cache_on, is_whole, load, settle, try_load};

const TICK: Budget = Budget::bytes(256 * KIB);
/// The records, and what an elastic heap keeps above its blocks.
const OVERHEAD: usize = 2 * MIB;

fn heaps() -> [HeapBuilder; 4] {
    [
        Heap::builder(32 * MIB),
        Heap::builder(32 * MIB)
            .goal(Goal::Headroom)
            .alloc_budget(Budget::ZERO),
        Heap::elastic(),
        Heap::elastic().limit(32 * MIB),
    ]
}

fn footprint(assets: &Cache) -> usize {
    assets.stats().footprint_bytes
}

#[test]
fn compact_and_trim_give_back_all_but_the_held_assets() {
    for assets in heaps().map(cache_on) {
        let all = (0..600).map(|key| {
            (
                key,
                load(&assets, key, if key % 2 == 0 { 100 } else { 100 * KIB }),
            )
        });
        let held: Vec<_> = all.filter(|(key, _)| key % 2 == 0).collect();
        assert_eq!(assets.evict_unused(), 300);
        assets.compact();
        assert!(assets.trim() > 28 * MIB && footprint(&assets) < OVERHEAD / 2);
        assert!(held.iter().all(|(key, asset)| is_whole(asset, *key)));
    }
}

#[test]
fn cut_of_the_limit_evicts_the_oldest_and_the_ticks_give_the_pages_back() {
    for assets in heaps().map(cache_on) {
        (0..240).for_each(|key| drop(load(&assets, key, 128 * KIB)));
        assets.set_limit(8 * MIB);
        assert_eq!(assets.cache_stats().limit, 8 * MIB);
        assert!((62..=64).contains(&assets.len()));
        assert_eq!(settle(&assets, TICK), Status::Done);
        assert!(
            footprint(&assets) < 8 * MIB + OVERHEAD,
            "{}",
            footprint(&assets)
        );
        assert!((178..240).all(|key| is_whole(&assets.get(&key).unwrap(), key)));

        (300..400).for_each(|key| drop(load(&assets, key, 128 * KIB)));
        assert!(assets.stats().used_bytes <= 8 * MIB && footprint(&assets) < 8 * MIB + OVERHEAD);

        assets.set_limit(24 * MIB);
        let evictions = assets.cache_stats().evictions;
        (400..528).for_each(|key| drop(load(&assets, key, 128 * KIB)));
        assert_eq!(assets.cache_stats().evictions, evictions);
        assets.check().unwrap();
    }
}

#[test]
fn held_assets_outlast_a_cut_and_go_once_they_are_idle() {
    for assets in heaps().map(cache_on) {
        let mut held: Vec<_> = (0..100).map(|key| load(&assets, key, 128 * KIB)).collect();
        assets.set_limit(2 * MIB);
        settle(&assets, TICK);
        let refusal = try_load(&assets, 1000, 16).unwrap_err();
        assert!(matches!(
            refusal,
            LoadError::Heap(Error::OutOfMemory { .. })
        ));
        assert!(refusal.to_string().contains("limit"), "{refusal}");
        assert!((0..).zip(&held).all(|(key, asset)| is_whole(asset, key)));

        held.drain(..99);
        assert_eq!(settle(&assets, TICK), Status::Done);
        assert_eq!(assets.len(), 16);
        assert!(footprint(&assets) < 2 * MIB + OVERHEAD && is_whole(&held[0], 99));
    }
}

#[test]
fn loads_go_on_while_the_ticks_are_still_packing_after_a_cut() {
    for assets in heaps().map(cache_on) {
        let mut random = fastrand::Rng::with_seed(1);
        (0..240).for_each(|key| drop(load(&assets, key, 128 * KIB)));
        (0..240).for_each(|_| drop(assets.get(&random.usize(..240))));
        assets.set_limit(6 * MIB);
        for key in 1000..1300 {
            load(&assets, key, random.usize(..200 * KIB));
            assets.defrag(TICK);
            assert!(assets.stats().used_bytes <= 6 * MIB);
        }
        assert!(
            footprint(&assets) < 6 * MIB + OVERHEAD,
            "{}",
            footprint(&assets)
        );
    }
}

#[test]
fn limit_can_be_nothing_and_ends_at_what_the_heap_holds() {
    let assets = cache_on(Heap::builder(4096));
    load(&assets, 0, 100);
    assets.set_limit(0);
    assert!(assets.is_empty() && try_load(&assets, 1, 1).is_err());
    assets.set_limit(usize::MAX);
    assert_eq!(assets.cache_stats().limit, 4096);
    load(&assets, 1, 4096);
}

#[test]
fn elastic_cache_without_a_limit_evicts_nothing_and_shrinks_by_itself() {
    let assets = cache_on(Heap::elastic());
    assert!(footprint(&assets) < OVERHEAD);
    (0..200).for_each(|key| drop(load(&assets, key, 100 * KIB + key)));
    let held = assets.get(&199).unwrap();
    assert_eq!(assets.evict_unused(), 199);
    assert_eq!(settle(&assets, TICK), Status::Done);
    assert!(footprint(&assets) < OVERHEAD && is_whole(&held, 199));
}

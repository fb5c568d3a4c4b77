//! Readers beside loads and ticks.

use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use reloc_heap::storage::{Asset, Assets, Eviction, LoadError};
use reloc_heap::{Budget, Heap, Status};

use super::support::{KIB, MIB, cache, cache_on, is_whole, load, load_in_pieces, pause, try_load};
use crate::common::pattern;

#[test]
fn hits_and_reads_go_on_while_another_thread_is_in_the_middle_of_a_tick() {
    let (mut heap, (pause, remote)) = (Heap::new(4096).unwrap(), pause());
    let pause = Mutex::new(pause);
    heap.on_move(move |_| pause.lock().unwrap().here());
    let assets = &Assets::new(heap).unwrap();
    (0..3).for_each(|key| drop(load(assets, key, 1000)));
    assets.remove(&1);
    thread::scope(|scope| {
        scope.spawn(|| assets.compact());
        remote.await_arrival();
        for key in [0, 2] {
            let weak = load(assets, key, 1000).downgrade();
            assert!(is_whole(&assets.get(&key).unwrap(), key) && weak.upgrade().is_some());
        }
        assert!(assets.contains(&0) && assets.get(&1).is_none());
        remote.resume();
    });
}

#[test]
fn asset_that_is_read_every_frame_is_copied_once() {
    let assets = cache(4 * MIB);
    load(&assets, 0, 2 * MIB);
    let asset = load(&assets, 1, MIB);
    assets.remove(&0);
    let frame = |_: &_| {
        is_whole(&asset, 1) && assets.defrag(Budget::bytes(256 * KIB)).status != Status::Done
    };
    assert!((0..100).take_while(frame).count() <= 4);
    assert_eq!(
        (assets.stats().holes, assets.stats().bytes_moved),
        (0, MIB as u64)
    );
}

#[test]
fn order_of_use_holds_across_threads_that_take_turns() {
    let assets = &cache(8 * KIB);
    (0..8).for_each(|key| drop(load(assets, key, KIB)));
    let order = [5, 2, 7, 0, 3, 6, 1, 4];
    for key in order {
        thread::scope(|scope| _ = scope.spawn(|| drop(assets.get(&key))));
    }
    for key in order {
        assert!(assets.contains(&key));
        load(assets, 100 + key, KIB);
        assert!(!assets.contains(&key));
    }
}

#[test]
fn threads_use_every_call_at_once_and_all_contents_stay_whole() {
    let heaps = [
        (Heap::builder(MIB), 24 * KIB, Eviction::ScanResistant),
        (
            Heap::builder(MIB).alloc_budget(Budget::ZERO),
            24 * KIB,
            Eviction::default(),
        ),
        (
            Heap::elastic().limit(6 * MIB),
            150 * KIB,
            Eviction::default(),
        ),
    ];
    for (heap, longest, eviction) in heaps {
        let (assets, is_over) = (
            &cache_on(heap).with_eviction(eviction),
            &AtomicBool::new(false),
        );
        let limit = assets.cache_stats().limit;
        let work = move |seed| {
            let (mut random, mut held) = (fastrand::Rng::with_seed(seed), None::<(Asset, usize)>);
            let mut loaded = 0;
            for _ in 0..600 {
                let (key, len) = (random.usize(..200), random.usize(..longest));
                let outcome = match random.u8(..16) {
                    0 => {
                        assets.remove(&key);
                        continue;
                    }
                    1 | 2 => {
                        assets.reload_with(key, |out| out.write_all(&pattern(key as u64, len)))
                    }
                    3..8 => load_in_pieces(assets, key, len, longest / 5),
                    _ => try_load(assets, key, len),
                };
                match outcome {
                    Ok(asset) => {
                        assert!(is_whole(&asset, key));
                        loaded += 1;
                        held = held.filter(|_| random.u8(..8) > 0).or(Some((asset, key)));
                    }
                    Err(error) => assert!(matches!(error, LoadError::Heap(_)), "{error}"),
                }
                assert!(held.iter().all(|(asset, key)| is_whole(asset, *key)));
            }
            loaded
        };
        let loaded = thread::scope(|scope| {
            scope.spawn(move || {
                for frame in (0_usize..).take_while(|_| !is_over.load(Relaxed)) {
                    assets.defrag(Budget::bytes(longest / 2));
                    match frame % 256 {
                        50 => assets.set_limit(limit / 4 * 3),
                        100 => assets.set_limit(limit),
                        150 => _ = assets.trim(),
                        200 => assert!(assets.stats().used_bytes <= limit),
                        _ => thread::yield_now(),
                    }
                }
            });
            let outcomes = [0, 1, 2, 3]
                .map(|seed| scope.spawn(move || work(seed)))
                .map(|it| it.join());
            is_over.store(true, Relaxed);
            outcomes.map(Result::unwrap)
        });
        assert!(loaded.iter().all(|&count| count > 300), "{loaded:?}");
        assets.check().unwrap();
        assets.evict_unused();
        assert_eq!((assets.len(), assets.stats().blocks), (0, 0));
    }
}

//! Keys, counts, the listener and the reports.

use std::io::{self, Write};
use std::sync::{Arc, Mutex, Weak};

use reloc_heap::storage::Assets;
use reloc_heap::trace::Recording;
use reloc_heap::{Budget, Heap};

use super::support::{Cache, cache, is_whole, load};
use crate::common::{layout, panic_message};

#[test]
fn removed_asset_stays_with_its_holders_and_its_key_loads_anew() {
    let assets = cache(1024);
    let old = load(&assets, 1, 512);
    let weak = old.downgrade();
    assert!(assets.remove(&1) && !assets.remove(&1) && !assets.contains(&1));
    let new = assets.load(1, 512, io::repeat(3)).unwrap();
    assert!(new != old && is_whole(&old, 1) && !weak.is_gone());
    drop(old);
    assert!(weak.is_gone());
    load(&assets, 2, 512);
    assert_eq!((assets.len(), assets.cache_stats().evictions), (2, 0));
}

#[test]
fn owned_keys_are_found_by_what_they_borrow_as() {
    let assets = Assets::new(Heap::new(1 << 20).unwrap()).unwrap();
    for number in 0..2000 {
        assets
            .get_or_load(number.to_string(), |out| write!(out, "{number}"))
            .unwrap();
    }
    assert!(
        (0..2000)
            .step_by(3)
            .all(|number| assets.remove(number.to_string().as_str()))
    );
    assets.trim();
    for (number, name) in (0..2000).map(|number| (number, number.to_string())) {
        let contents = assets.get(name.as_str()).map(|asset| asset.read().to_vec());
        assert_eq!(contents, (number % 3 != 0).then_some(name.into_bytes()));
    }
}

#[test]
fn counts_follow_hits_misses_evictions_and_holders() {
    let assets = cache(1024);
    let counts = || {
        let stats = assets.cache_stats();
        (
            stats.hits,
            stats.misses,
            stats.evictions,
            stats.held_bytes,
            stats.idle_bytes,
        )
    };
    let held = load(&assets, 1, 500);
    load(&assets, 2, 250);
    assert_eq!(counts(), (0, 2, 0, 512, 256));
    assert!(assets.get(&3).is_none() && assets.get(&2).is_some() && assets.contains(&1));
    load(&assets, 1, 500);
    assert_eq!(counts(), (2, 3, 0, 512, 256));
    assets.reload(1, 400, io::repeat(0)).unwrap();
    assert_eq!(counts(), (2, 3, 1, 400, 0));
    drop(held);
    assert_eq!(counts(), (2, 3, 1, 0, 400));
}

#[test]
fn listener_hears_of_every_eviction_and_may_use_the_cache() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let assets = Arc::new_cyclic(|itself: &Weak<Cache>| {
        let (mut assets, itself, heard) = (cache(1024), itself.clone(), Arc::clone(&heard));
        assets.on_evict(move |key| {
            let assets = itself.upgrade().unwrap();
            assert!(!assets.contains(&key) && assets.check().is_ok());
            load(&assets, 99, 0);
            heard.lock().unwrap().push(key);
        });
        assets
    });
    let _held = load(&assets, 99, 0);
    (0..5).for_each(|key| drop(load(&assets, key, 256)));
    assets.make_room(layout(256, 16), Budget::UNLIMITED);
    assets.remove(&2);
    let held = assets.get(&4);
    assets.set_limit(0);
    drop(held);
    assets.defrag(Budget::ZERO);
    assets.set_limit(1024);
    load(&assets, 5, 16);
    assets.evict_unused();
    assert_eq!(*heard.lock().unwrap(), [0, 1, 3, 4, 5]);
    assert_eq!(assets.cache_stats().evictions, 5);
}

#[test]
fn listener_that_panics_fails_only_the_load_that_evicted() {
    let mut assets = cache(1024);
    assets.on_evict(|key| assert!(key != 0, "the listener panics"));
    load(&assets, 0, 1024);
    assert_eq!(
        panic_message(|| load(&assets, 1, 1024)),
        "the listener panics"
    );
    assert_eq!(assets.stats().blocks, 0);
    load(&assets, 1, 1024);
}

#[test]
fn recording_of_the_caches_heap_can_be_finished_wherever_it_started() {
    for starts_before in [true, false] {
        let mut heap = Heap::new(1024).unwrap();
        let early = starts_before.then(|| Recording::start(&mut heap, Vec::new()));
        let assets = Assets::new(heap).unwrap();
        let recording = early.unwrap_or_else(|| assets.start_recording(Vec::new()));
        load(&assets, 1, 600);
        assets.defrag(Budget::ZERO);
        assets.evict_unused();
        let trace = String::from_utf8(assets.finish_recording(recording).unwrap()).unwrap();
        assert!(trace.ends_with("\na 1 600\nt\nf 1\n"), "{trace}");
    }
}

#[cfg(feature = "debug")]
#[test]
fn leak_report_names_the_line_that_loaded_each_held_asset() {
    let assets = super::support::cache_on(
        Heap::builder(4096).aids(reloc_heap::aids::Aids::NONE.leaks(true)),
    );
    let (_read, first_line) = (assets.load(1, 300, io::repeat(1)), line!());
    let _written = assets.get_or_load(2, |out| out.write_all(&[2; 200]));
    let _reloaded = assets.reload(3, 100, io::repeat(3));
    load(&assets, 4, 400);
    assets.evict_unused();
    let leaks = assets.leak_report().leaks;
    let found = leaks
        .iter()
        .map(|leak| (leak.bytes, leak.allocated_at.unwrap()));
    let found: Vec<_> = found
        .map(|(bytes, at)| (bytes, at.file(), at.line() - first_line))
        .collect();
    assert_eq!(
        found,
        [(300, file!(), 0), (200, file!(), 1), (100, file!(), 2)]
    );
}

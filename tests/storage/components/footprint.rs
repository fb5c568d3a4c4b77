//! What the stores take of their heap, and when they give it back.

use reloc_heap::storage::{ComponentMap, Components};
use reloc_heap::{Budget, Heap};

use super::{elastic, entities, map_of};
use crate::common::Census;

const RECORD_BYTES: usize = 24;
type Value = [f32; 3];

fn extra_bytes(heap: &Heap, values: usize) -> f64 {
    let bytes = heap.stats().used_bytes + heap.len() * RECORD_BYTES;
    bytes as f64 / values as f64 - size_of::<Value>() as f64
}

#[test]
fn map_takes_8_extra_bytes_when_dense_and_24_at_one_in_20_also_after_a_peak() {
    let (mut keys, mut random) = (entities(100_000), fastrand::Rng::with_seed(1));
    random.shuffle(&mut keys);
    let (survivors, rest) = keys.split_at(keys.len() / 20);
    let (mut heap, mut map) = (elastic(), ComponentMap::new());
    for (added, most) in [(survivors, 24.0), (rest, 8.0)] {
        for &key in added {
            map.insert(&mut heap, key, Value::default()).unwrap();
        }
        assert!(extra_bytes(&heap, map.len()) <= most);
    }
    rest.iter()
        .for_each(|&key| _ = map.remove(&mut heap, key).unwrap());
    assert!(extra_bytes(&heap, map.len()) <= 24.0);
    survivors
        .iter()
        .for_each(|&key| _ = map.remove(&mut heap, key).unwrap());
    assert!(heap.is_empty());
}

#[test]
fn survivors_of_a_peak_take_16_extra_bytes_each() {
    for survivors in [500_000, 200_000, 50_000] {
        let (mut heap, mut store) = (elastic(), Components::new());
        let insert = |_| store.insert(&mut heap, Value::default()).unwrap();
        let mut ids: Vec<_> = (0..1_000_000).map(insert).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut ids);
        (ids.drain(survivors..)).for_each(|id| _ = store.remove(&mut heap, id).unwrap());
        let extra = heap.stats().used_bytes as f64 / survivors as f64 - size_of::<Value>() as f64;
        assert!(extra <= 16.0, "{survivors}: {extra}");
        assert!(ids.iter().all(|&id| store.contains(&heap, id)));
    }
}

#[test]
fn dropped_stores_leave_their_room_to_the_next_with_no_tick() {
    let (mut heap, keys) = (Heap::new(128 << 10).unwrap(), entities(1500));
    let census = Census::default();
    for _ in 0..100 {
        let mut store = Components::new();
        (0..1500).for_each(|_| _ = store.insert(&mut heap, census.value()).unwrap());
        map_of(&mut heap, keys.iter().map(|&key| (key, census.value())));
    }
    heap.defrag(Budget::bytes(64 << 10));
    assert_eq!((census.alive(), heap.len()), (0, 0));
}

#[test]
fn block_grows_into_the_room_of_a_dropped_store() {
    let mut heap = Heap::new(64 << 10).unwrap();
    let (bytes, mut store) = (heap.insert_slice(&[1_u8]).unwrap(), Components::new());
    while store.insert(&mut heap, 0_u64).is_ok() {}
    drop(store);
    heap.resize(bytes, 64 << 10, 0).unwrap();
}

#[test]
fn store_that_is_dropped_after_a_clear_or_after_its_heap_frees_nothing() {
    let (mut heap, key, census) = (elastic(), entities(1)[0], Census::default());
    let cleared = map_of(&mut heap, [(key, census.value())]);
    heap.clear().unwrap();
    let successor = map_of(&mut heap, [(key, census.value())]);
    drop(cleared);
    heap.compact();
    assert!(successor.contains_key(&heap, key) && census.alive() == 1);
    drop(heap);
    drop(successor);
    assert_eq!(census.alive(), 0);
}

#[test]
fn stores_inside_a_dropped_store_give_their_bytes_back_too() {
    let (mut heap, keys) = (elastic(), entities(50));
    let inner: Vec<_> = (keys.iter())
        .map(|&key| (key, map_of(&mut heap, [(key, 1)])))
        .collect();
    map_of(&mut heap, inner);
    heap.compact();
    assert!(heap.is_empty());
}

#[test]
fn elastic_heap_gives_back_the_pages_of_a_peak() {
    let (mut heap, keys) = (elastic(), entities(200_000));
    let mut map = map_of(&mut heap, keys.iter().map(|&key| (key, [0_u64; 8])));
    let (peak, mut random) = (heap.stats().footprint_bytes, fastrand::Rng::with_seed(1));
    map.retain(&mut heap, |_, _| random.u8(..20) == 0).unwrap();
    for _ in 0..500 {
        map.values_mut(&heap).for_each(|value| value[0] += 1);
        heap.defrag(Budget::bytes(256 << 10));
    }
    assert!(heap.stats().footprint_bytes < peak / 4);
    assert!(map.values(&heap).all(|value| value[0] == 500));
}

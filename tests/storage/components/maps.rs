//! A map against a `SecondaryMap`, and its edges.

use std::fmt::Debug;

use proptest::prelude::*;
use reloc_heap::storage::ComponentMap;
use reloc_heap::{Budget, Error, Heap};
use slotmap::{Key, KeyData, SecondaryMap, SlotMap};

use super::{Entity, elastic, entities, map_of};
use crate::common::seeded;
use crate::common::{Census, Tracked, layout, panic_message};

trait Value: Debug + Send + Sync + 'static {
    const IS_COUNTED: bool = false;
    fn new(number: u8, census: &Census) -> Self;
    /// `None` for a tag.
    fn number(&self) -> Option<u8>;
}

impl<const N: usize> Value for [u8; N] {
    fn new(number: u8, _: &Census) -> Self {
        [number; N]
    }

    fn number(&self) -> Option<u8> {
        assert_eq!(self.first(), self.last());
        self.first().copied()
    }
}

#[derive(Debug)]
#[repr(align(256))]
struct Aligned(
    u8,
    #[expect(dead_code, reason = "it counts its drop")] Tracked,
);

impl Value for Aligned {
    const IS_COUNTED: bool = true;

    fn new(number: u8, census: &Census) -> Self {
        Self(number, census.value())
    }

    fn number(&self) -> Option<u8> {
        assert!(std::ptr::from_ref(self).is_aligned());
        Some(self.0)
    }
}

/// Each run repeats one call, so that pages fill, thin and empty. Stale keys stay in use.
fn agree_with_secondary_map<T: Value>(mut heap: Heap, count: usize, runs: &[(u8, usize, u64)]) {
    let (mut map, mut model) = (ComponentMap::<Entity, T>::new(), SecondaryMap::new());
    let (mut world, census) = (SlotMap::with_key(), Census::default());
    let mut keys: Vec<Entity> = (0..count).map(|_| world.insert(())).collect();
    let mut ballast = Vec::new();
    for &(call, percent, seed) in runs {
        let mut random = fastrand::Rng::with_seed(seed);
        let first = random.usize(..keys.len()) * usize::from(random.bool());
        for step in 0..count * percent / 100 {
            let at = if seed % 2 == 0 {
                random.usize(..)
            } else {
                first + step
            };
            let (key, value) = (keys[at % keys.len()], T::new(random.u8(..), &census));
            let number = value.number();
            match call {
                0..3 => match map.insert(&mut heap, key, value) {
                    Ok(old) => assert_eq!(old.map(|old| old.number()), model.insert(key, number)),
                    Err(refused) => assert_eq!(refused.value.number(), number),
                },
                3 | 4 => {
                    let removed = map.remove(&mut heap, key);
                    assert_eq!(removed.map(|value| value.number()), model.remove(key));
                }
                5 => {
                    if let Some(found) = map.get_mut(&heap, key) {
                        (*found, model[key]) = (value, number);
                    }
                }
                6 => keys.extend(world.remove(key).map(|()| world.insert(()))),
                _ if step == 0 => {
                    let keep = |key: Entity| (key.data().as_ffi() ^ seed) % 20 < percent as u64 / 8;
                    map.retain(&mut heap, |key, _| keep(key)).unwrap();
                    model.retain(|key, _| keep(key));
                }
                _ if ballast.len() < 4 => ballast.extend(heap.alloc(layout(step % 9000, 16))),
                _ => heap.free(ballast.remove(at % 4)).unwrap(),
            }
            if step % 8 == 0 {
                heap.defrag(Budget::bytes(1 << random.u32(6..17)));
            }
        }
        heap.check().unwrap();
        assert_eq!(map.len(), model.len());
        assert_eq!(census.alive(), model.len() * usize::from(T::IS_COUNTED));
        let pairs = map.iter(&heap).map(|(key, value)| (key, value.number()));
        assert!(pairs.eq(model.iter().map(|(key, &number)| (key, number))));
        assert_eq!(map.keys(&heap).count(), model.len());
        for &key in &keys {
            assert_eq!(map.get(&heap, key).map(T::number), model.get(key).copied());
        }
    }
    map.clear(&mut heap).unwrap();
    assert_eq!((census.alive(), heap.len()), (0, ballast.len()));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..seeded() })]

    #[test]
    fn map_agrees_with_secondary_map_across_ticks(
        runs in prop::collection::vec((0..8_u8, 1..150_usize, any::<u64>()), 1..20),
    ) {
        let fixed = |capacity| Heap::new(capacity).unwrap();
        agree_with_secondary_map::<[u8; 12]>(elastic(), 2500, &runs);
        agree_with_secondary_map::<[u8; 12]>(fixed(24 << 10), 2500, &runs);
        agree_with_secondary_map::<[u8; 0]>(elastic(), 1500, &runs);
        agree_with_secondary_map::<[u8; 3]>(fixed(1 << 20), 1500, &runs);
        agree_with_secondary_map::<Aligned>(fixed(64 << 10), 300, &runs);
        agree_with_secondary_map::<[u8; 1000]>(elastic(), 150, &runs);
        agree_with_secondary_map::<[u8; 20_000]>(elastic(), 10, &runs);
    }
}

#[test]
fn newer_key_replaces_the_value_and_an_older_one_changes_nothing() {
    let (mut heap, mut world) = (elastic(), SlotMap::with_key());
    let old: Entity = world.insert(());
    world.remove(old);
    let new = world.insert(());
    let mut map = map_of(
        &mut heap,
        [(old, 1), (new, 2), (old, 3), (Entity::null(), 4)],
    );
    assert_eq!(map.iter(&heap).collect::<Vec<_>>(), [(new, &2)]);
    assert_eq!(map.remove(&mut heap, old), None);
    assert_eq!(map.remove(&mut heap, Entity::null()), None);
    assert!(!map.contains_key(&heap, old) && !map.contains_key(&heap, Entity::null()));
}

#[test]
fn key_is_newer_also_once_its_version_has_wrapped() {
    let key = |version: u64| Entity::from(KeyData::from_ffi(version << 32 | 7));
    let mut heap = elastic();
    let map = map_of(&mut heap, [(key(u32::MAX.into()), 1), (key(1), 2)]);
    assert_eq!(map.iter(&heap).collect::<Vec<_>>(), [(key(1), &2)]);
}

#[test]
fn refused_insertion_gives_the_value_back_and_changes_nothing() {
    let (mut heap, keys) = (Heap::new(8 << 10).unwrap(), entities(5000));
    let mut map = ComponentMap::new();
    let fit = (0..)
        .take_while(|&n| map.insert(&mut heap, keys[n], n).is_ok())
        .count();
    let used = heap.stats().used_bytes;
    assert!(used > 8000, "room to grow is no reason to refuse");
    assert_eq!(heap.stats().refusals, 1, "nor does it count as a refusal");
    for n in [fit, 4999] {
        let refused = map.insert(&mut heap, keys[n], n).unwrap_err();
        assert!(matches!(refused.error, Error::OutOfMemory { .. }) && refused.value == n);
    }
    assert_eq!((map.len(), heap.stats().used_bytes), (fit, used));
    assert!(map.values(&heap).copied().eq(0..fit));
    assert_eq!(map.insert(&mut heap, keys[0], 9).unwrap(), Some(0));
}

#[test]
fn tags_with_destructors_and_values_aligned_to_64_kib_work() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    #[repr(align(4096))]
    struct Tag;
    impl Drop for Tag {
        fn drop(&mut self) {
            assert!(std::ptr::from_ref(self).is_aligned());
            DROPS.fetch_add(1, Relaxed);
        }
    }
    #[repr(align(65536))]
    struct Wide(usize);

    let (mut heap, keys) = (elastic(), entities(3000));
    let mut tags = map_of(&mut heap, keys.iter().map(|&key| (key, Tag)));
    let mut wide = ComponentMap::new();
    for n in [0, 1, 2000] {
        assert!(wide.insert(&mut heap, keys[n], Wide(n)).is_ok());
    }
    tags.retain(&mut heap, |key, _| key > keys[999]).unwrap();
    assert_eq!(DROPS.load(Relaxed), 1000);
    assert!(heap.compact().blocks_moved > 0);
    assert!(wide.values(&heap).map(|value| value.0).eq([0, 1, 2000]));
    assert!(
        wide.values(&heap)
            .all(|value| std::ptr::from_ref(value).is_aligned())
    );
    drop(heap);
    assert_eq!(DROPS.load(Relaxed), 3000);
}

#[test]
fn foreign_or_cleared_heap_holds_nothing_even_with_the_same_seed() {
    let build = || Heap::builder(1 << 20).handle_seed(1).build().unwrap();
    let ([mut heap, mut twin], key) = ([build(), build()], entities(1)[0]);
    let (mut map, other) = (map_of(&mut heap, [(key, 1)]), map_of(&mut twin, [(key, 2)]));
    assert_eq!(map.clear(&mut twin), Err(Error::InvalidHandle));
    heap.clear().unwrap();
    for heap in [&mut twin, &mut heap] {
        assert_eq!(map.remove(heap, key), None);
        assert_eq!((map.get(heap, key), map.view(heap).len()), (None, 0));
        assert_eq!(map.iter_mut(heap).count(), 0);
        assert_eq!(
            map.insert(heap, key, 3).unwrap_err().error,
            Error::InvalidHandle
        );
        assert_eq!(map.retain(heap, |_, _| false), Err(Error::InvalidHandle));
    }
    map.clear(&mut heap).unwrap();
    map.insert(&mut twin, key, 4).unwrap();
    assert_eq!((map.view(&twin)[key], other.view(&twin)[key]), (4, 2));
}

#[test]
fn far_keys_come_and_go_while_the_near_ones_stay() {
    let (mut heap, keys) = (elastic(), entities(100_000));
    let mut map = map_of(&mut heap, keys.iter().copied().zip(0..).step_by(500));
    for kept in [150, 20, 1] {
        map.retain(&mut heap, |_, n| *n < kept * 500).unwrap();
        assert_eq!(map.insert(&mut heap, keys[99_999], 7).unwrap(), None);
        assert_eq!(map.remove(&mut heap, keys[99_999]), Some(7));
        assert!(map.values(&heap).copied().eq((0..kept).map(|n| n * 500)));
    }
}

#[test]
fn several_values_are_lent_only_for_distinct_live_keys() {
    let (mut heap, keys) = (elastic(), entities(3));
    let mut map = map_of(&mut heap, [(keys[0], 1), (keys[1], 2)]);
    let mut view = map.view_mut(&heap);
    let [a, b] = view.get_disjoint_mut([keys[0], keys[1]]).unwrap();
    std::mem::swap(a, b);
    assert!(view.values().eq(&[2, 1]));
    assert_eq!(view.get_disjoint_mut([keys[0], keys[0]]), None);
    assert_eq!(view.get_disjoint_mut([keys[0], keys[2]]), None);
    assert!(panic_message(|| view[keys[2]]).starts_with("the map has no value for Entity(3v1)"));
}

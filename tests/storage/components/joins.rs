//! Joins against look-ups in `SecondaryMap`s.

use proptest::prelude::*;
use reloc_heap::Heap;
use reloc_heap::storage::{ComponentMap, join, optional, without};
use slotmap::{SecondaryMap, SlotMap};

use super::{Entity, elastic, entities, map_of};
use crate::common::seeded;

type Pair<const N: usize> = (ComponentMap<Entity, [u8; N]>, SecondaryMap<Entity, [u8; N]>);

/// The share of keys with a value changes every 700 keys. Some slots hold a dead entity's value.
fn scattered<const N: usize>(heap: &mut Heap, slots: &[[Entity; 2]], seed: u64) -> Pair<N> {
    let (mut random, mut model) = (fastrand::Rng::with_seed(seed), SecondaryMap::new());
    for run in slots.chunks(700) {
        let percent = random.choice([0, 1, 5, 50, 90, 100, 100, 100]).unwrap();
        for &[dead, alive] in run {
            if random.u8(..100) < percent {
                let key = if random.u8(..30) == 0 { dead } else { alive };
                model.insert(key, [random.u8(..); N]);
            }
        }
    }
    (map_of(heap, model.clone()), model)
}

/// Takes some items with `next`, and the rest with `fold`.
fn gathered<I: Iterator>(mut items: I, by_next: usize) -> Vec<I::Item> {
    let mut all: Vec<_> = (0..by_next).map_while(|_| items.next()).collect();
    items.for_each(|item| all.push(item));
    all
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..seeded() })]

    #[test]
    fn join_gives_the_keys_that_look_ups_would(seeds: [u64; 4], by_next in 0..400_usize) {
        let (mut heap, mut world) = (elastic(), SlotMap::with_key());
        let slots: Vec<_> = (0..4000).map(|_| {
            let dead = world.insert(());
            world.remove(dead);
            [dead, world.insert(())]
        }).collect();
        let (mut a, mut model_a) = scattered::<12>(&mut heap, &slots, seeds[0]);
        let (b, model_b) = scattered::<1>(&mut heap, &slots[..3000], seeds[1]);
        // Its pages are shorter than a group of 64.
        let (mut c, model_c) = scattered::<600>(&mut heap, &slots, seeds[2]);
        let (tags, model_tags) = scattered::<0>(&mut heap, &slots[500..], seeds[3]);
        let (mut a, b) = (a.view_mut(&heap), b.view(&heap));
        let (mut c, tags) = (c.view_mut(&heap), tags.view(&heap));

        for (key, (a, b)) in gathered(join((&mut a, &b)), by_next) {
            a[0] ^= b[0];
            assert!(model_b.contains_key(key));
        }
        model_a.iter_mut().for_each(|(key, a)| a[0] ^= model_b.get(key).map_or(0, |b| b[0]));
        assert!(a.iter().eq(&model_a));

        let expected = model_a.iter().filter(|&(key, _)| !model_tags.contains_key(key));
        let expected = expected.map(|(key, a)| (key, (model_b.get(key), (), a)));
        let found = gathered(join((optional(b), without(tags), &a)), by_next);
        assert!(found.into_iter().eq(expected));

        let both = |key| Some((model_a.get(key)?, model_b.get(key)?));
        let expected = model_c.iter().map(|(key, c)| (key, c[599], both(key)));
        let found = gathered(join((&mut c, optional((&a, b)))), by_next);
        assert!(found.into_iter().map(|(key, (c, both))| (key, c[599], both)).eq(expected));

        let expected = model_tags.keys().filter(|&key| model_c.contains_key(key) && both(key).is_none());
        let found = gathered(join((tags, without((&a, b)), &c)), by_next);
        assert!(found.into_iter().map(|(key, _)| key).eq(expected));

        #[cfg(feature = "rayon")]
        {
            use rayon::prelude::*;
            let parallel = reloc_heap::storage::par_join((&a, optional(&c), without(b)));
            let serial: Vec<_> = join((&a, optional(&c), without(b))).collect();
            assert!(parallel.collect::<Vec<_>>() == serial);
        }
    }
}

#[test]
fn eight_members_join_each_shared_or_exclusive() {
    let (mut heap, keys) = (elastic(), entities(2000));
    let mut maps = [1, 2, 3, 4, 5, 6, 10, 12]
        .map(|step| map_of(&mut heap, keys.iter().step_by(step).map(|&key| (key, step))));
    let [mut a, b, mut c, d, e, f, g, mut h] = maps.each_mut().map(|map| map.view_mut(&heap));
    let mut visited = Vec::new();
    for (key, (a, b, c, d, e, f, g, h)) in join((&mut a, &b, &mut c, &d, &e, &f, &g, &mut h)) {
        (*a, *c, *h) = (b + d, e + f, *g);
        visited.push(key);
    }
    assert!(visited.iter().eq(keys.iter().step_by(60)));
    assert_eq!(
        [a[keys[60]], c[keys[60]], h[keys[60]], h[keys[12]]],
        [6, 11, 10, 12]
    );
}

#[test]
fn join_with_an_empty_map_has_nothing_unless_that_is_optional() {
    let (mut heap, key) = (elastic(), entities(1)[0]);
    let (full, empty) = (map_of(&mut heap, [(key, 1)]), ComponentMap::<_, u8>::new());
    let (full, empty) = (full.view(&heap), empty.view(&heap));
    assert_eq!(join((full, empty)).count() + join((empty, full)).count(), 0);
    assert!(join((full, optional(empty), without(empty))).eq([(key, (&1, None, ()))]));
}

//! `Components` against an arena, and its edges.

use std::sync::Mutex;

use generational_arena::Arena;
use proptest::prelude::*;
use reloc_heap::storage::{Components, Id};
use reloc_heap::{Budget, Error, Heap, SpanKind};

use crate::common::seeded;
use crate::common::{Census, Temper, layout, panic_message};

proptest! {
    #![proptest_config(seeded())]

    /// Runs of one call make the store cross chunks and pages both ways, among blocks that move.
    #[test]
    fn components_agree_with_the_model_across_moves(
        runs in prop::collection::vec((0..7_u8, 1..700_usize, any::<u64>()), 1..30),
    ) {
        let (mut heap, census) = (Heap::new(256 << 10).unwrap(), Census::default());
        let (mut store, mut model) = (Components::new(), Arena::new());
        let (mut live, mut stale, mut ballast) = (Vec::new(), Vec::new(), Vec::new());
        for (kind, count, seed) in runs {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..count {
                let (number, index) = (random.u64(..), random.usize(..live.len().max(1)));
                match kind {
                    0..3 => match store.insert(&mut heap, (census.value(), [number; 3])) {
                        Ok(id) => live.push((id, model.insert(number))),
                        Err(refused) => {
                            assert_eq!(refused.value.1[0], number);
                            assert!(heap.stats().free_bytes < 9 << 10);
                        }
                    },
                    3 | 4 if !live.is_empty() => {
                        let (id, key) = live.swap_remove(index);
                        let value = store.remove(&mut heap, id).unwrap();
                        assert_eq!(Some(value.1[2]), model.remove(key));
                        stale.push(id);
                    }
                    5 if !live.is_empty() => {
                        store.get_mut(&mut heap, live[index].0).unwrap().1 = [number; 3];
                        model[live[index].1] = number;
                    }
                    _ if ballast.len() < 4 => ballast.extend(heap.alloc(layout(count * 20, 16))),
                    _ => heap.free(ballast.remove(index % 4)).unwrap(),
                }
                heap.defrag(Budget::bytes(random.usize(..40_000)));
            }
            store.values_mut(&mut heap).for_each(|value| value.1 = value.1.map(|n| !n));
            model.iter_mut().for_each(|(_, number)| *number = !*number);

            heap.check().unwrap();
            assert_eq!((store.len(), census.alive()), (model.len(), model.len()));
            assert!(stale.iter().all(|&id| !store.contains(&heap, id)));
            let mut expected: Vec<_> = live.iter().map(|&(id, key)| (id, [model[key]; 3])).collect();
            assert!(expected.iter().all(|&(id, value)| store.get(&heap, id).unwrap().1 == value));
            let mut found: Vec<_> = store.iter(&heap).map(|(id, value)| (id, value.1)).collect();
            expected.sort_unstable();
            found.sort_unstable();
            assert_eq!(found, expected);
        }
        drop(heap);
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn value_costs_at_most_16_bytes_and_memory_comes_back() {
    fn measure<const SIZE: usize>(count: usize) {
        let (mut heap, mut store) = (Heap::new(256 << 20).unwrap(), Components::new());
        let ids: Vec<_> = (0..count)
            .map(|_| store.insert(&mut heap, [7_u8; SIZE]).unwrap())
            .collect();
        let full = heap.stats().used_bytes;
        assert!(full <= count * (SIZE + 16), "{SIZE}: {full}");
        assert_eq!(store.slices(&heap).map(<[_]>::len).sum::<usize>(), count);
        for (removed, id) in ids.into_iter().enumerate() {
            assert!(removed != count / 2 || heap.stats().used_bytes < full * 6 / 10);
            store.remove(&mut heap, id).unwrap();
        }
        assert!(heap.is_empty());
    }
    measure::<0>(10_000);
    measure::<1>(10_000);
    measure::<13>(10_000);
    measure::<340>(10_000);
    measure::<4096>(50_000);
}

#[test]
fn chunks_lengthen_with_the_store_up_to_32_kib() {
    let (mut heap, mut store) = (Heap::new(16 << 20).unwrap(), Components::new());
    for count in 1..=400_000 {
        store.insert(&mut heap, [count; 4]).unwrap();
        if count % 97 == 1 {
            assert!(heap.stats().used_bytes <= count as usize * (16 + 15) + (9 << 10));
        }
    }
    let longest = heap.walk().filter(|span| span.kind != SpanKind::Free);
    assert_eq!(longest.map(|span| span.len >> 10).max(), Some(32));
    assert!(store.slices(&heap).count() < 280);
    assert!(
        store
            .values(&heap)
            .map(|value| value[3])
            .eq(1..=400_000_u32)
    );
}

#[test]
fn store_grows_into_short_holes_until_none_holds_the_shortest_chunk() {
    let mut heap = Heap::builder(8 << 20)
        .alloc_budget(Budget::ZERO)
        .build()
        .unwrap();
    let mut store = Components::new();
    (0..200_000_u32).for_each(|n| _ = store.insert(&mut heap, n).unwrap());
    let ballast: Vec<_> = std::iter::from_fn(|| heap.alloc(layout(40 << 10, 16)).ok()).collect();
    (ballast.iter().step_by(2)).for_each(|&block| heap.free(block).unwrap());
    while store.insert(&mut heap, 0).is_ok() {}
    assert!(heap.stats().largest_free < 5 << 10);
    assert_eq!(store.values(&heap).count(), store.len());
}

#[test]
fn values_go_on_from_where_next_left_them() {
    let (mut heap, mut store) = (Heap::new(1 << 20).unwrap(), Components::new());
    (0..2000_u32).for_each(|n| _ = store.insert(&mut heap, n).unwrap());
    for taken in [0, 1, 511, 512, 513, 2000] {
        let mut values = store.values(&heap);
        assert!(values.by_ref().take(taken).copied().eq(0..taken as u32));
        assert_eq!(values.sum::<u32>(), (taken as u32..2000).sum::<u32>());
    }
}

#[test]
fn store_too_large_for_the_cache_gives_each_value_once_and_in_order() {
    let (mut heap, mut store) = (super::elastic(), Components::new());
    (0..100_000_u32).for_each(|n| _ = store.insert(&mut heap, [n; 3]).unwrap());
    store.values_mut(&mut heap).for_each(|value| value[2] += 1);
    assert!(store.values(&heap).map(|value| value[2]).eq(1..=100_000));
    assert!(store.values(&heap).eq(store.slices(&heap).flatten()));
}

#[test]
fn alignment_and_interior_changes_survive_moves() {
    #[derive(Debug)]
    #[repr(align(256))]
    struct Aligned(Mutex<u32>);
    let (mut heap, mut store) = (Heap::new(1 << 20).unwrap(), Components::new());
    let below = heap.alloc(layout(100_048, 16)).unwrap();
    (0..200).for_each(|_| _ = store.insert(&mut heap, Aligned(Mutex::new(0))).unwrap());
    heap.free(below).unwrap();
    for round in 0..100 {
        heap.defrag(Budget::bytes(if round < 50 { 4096 } else { 40_000 }));
        for value in store.values(&heap) {
            assert!(std::ptr::from_ref(value).is_aligned());
            assert_eq!(
                std::mem::replace(&mut *value.0.lock().unwrap(), round + 1),
                round
            );
        }
    }
    assert!(heap.stats().blocks_moved >= 3);
}

#[test]
fn ids_stay_stale_after_either_clear() {
    for clears_the_heap in [false, true] {
        let (mut heap, mut store) = (Heap::new(1 << 20).unwrap(), Components::new());
        let old: Vec<_> = (0..2000)
            .map(|n| store.insert(&mut heap, n).unwrap())
            .collect();
        if clears_the_heap {
            heap.clear().unwrap();
            assert_eq!(store.remove(&mut heap, old[0]), Err(Error::InvalidHandle));
            assert_eq!(
                store.insert(&mut heap, 0).unwrap_err().error,
                Error::InvalidHandle
            );
        }
        store.clear(&mut heap).unwrap();
        assert!(heap.is_empty() && store.is_empty());
        (0..2000).for_each(|n| _ = store.insert(&mut heap, n).unwrap());
        assert!(old.iter().all(|&id| store.get(&heap, id).is_none()));
    }
}

#[test]
fn foreign_id_or_heap_finds_nothing() {
    let build = || Heap::new(1 << 20).unwrap();
    let ([mut heap, mut twin], [mut store, mut other]) =
        ([build(), build()], [(); 2].map(|()| Components::new()));
    let (id, foreign) = (
        store.insert(&mut heap, 1).unwrap(),
        other.insert(&mut twin, 2).unwrap(),
    );
    assert_eq!(
        (store.get(&heap, foreign), store.get(&twin, id)),
        (None, None)
    );
    assert_eq!(store.values_mut(&mut twin).count(), 0);
    assert_eq!(
        store.insert(&mut twin, 3).unwrap_err().error,
        Error::InvalidHandle
    );
    assert_eq!(store.clear(&mut twin), Err(Error::InvalidHandle));

    store.remove(&mut heap, id).unwrap();
    store.clear(&mut twin).unwrap();
    let moved_house = store.insert(&mut twin, 4).unwrap();
    assert_eq!(
        (store.get(&twin, moved_house), other.get(&twin, foreign)),
        (Some(&4), Some(&2))
    );
}

#[test]
fn ids_follow_from_the_seed_and_differ_between_the_stores_of_a_heap() {
    let first_ids = |seed| {
        let mut heap = Heap::builder(1 << 20).handle_seed(seed).build().unwrap();
        let mut stores = [(); 2].map(|()| Components::new());
        let ids = (stores.each_mut()).map(|store| store.insert(&mut heap, 1).unwrap());
        assert_eq!(stores[0].get(&heap, ids[1]), None);
        (ids, heap, stores)
    };
    let [(ids, _, stores), (same, twin, _), (other, ..)] = [1, 1, 2].map(first_ids);
    assert!(ids == same && ids != other);
    assert_eq!(stores[0].get(&twin, ids[0]), None);
}

#[test]
fn refusal_of_a_page_leaves_no_chunk_behind() {
    let (mut heap, mut store) = (Heap::new(6 << 10).unwrap(), Components::new());
    assert_eq!(store.insert(&mut heap, 5).unwrap_err().value, 5);
    assert!(heap.is_empty() && store.is_empty());
}

#[test]
fn panic_in_drop_drops_every_value_once() {
    let (mut heap, mut store) = (Heap::new(1 << 20).unwrap(), Components::new());
    let census = Census::default();
    for n in 0..3000 {
        let temper = if n == 1500 {
            Temper::PanicsOnDrop
        } else {
            Temper::Calm
        };
        store.insert(&mut heap, census.value_with(temper)).unwrap();
    }
    assert_eq!(panic_message(|| store.clear(&mut heap)), "drop panics");
    assert_eq!((census.alive(), heap.len()), (0, 0));
    store.insert(&mut heap, census.value()).unwrap();
    heap.check().unwrap();
}

#[test]
fn retain_and_iter_mut_see_each_value_once_under_its_id() {
    let (mut heap, mut store) = (super::elastic(), Components::new());
    let ids: Vec<_> = (0..5000_usize)
        .map(|n| store.insert(&mut heap, (n, 0)).unwrap())
        .collect();
    let see = |id, (n, visits): &mut (usize, u8)| {
        assert_eq!(id, ids[*n]);
        *visits += 1;
        n.is_multiple_of(7)
    };
    store.retain(&mut heap, see).unwrap();
    assert!(store.iter_mut(&mut heap).all(|(id, value)| see(id, value)));
    for (n, &id) in ids.iter().enumerate() {
        assert_eq!(store.get(&heap, id), (n % 7 == 0).then_some(&(n, 2)));
    }
}

#[test]
fn bits_name_the_same_value_and_forged_bits_name_none() {
    let (mut heap, mut store) = (super::elastic(), Components::new());
    let ids: Vec<_> = (0..2000)
        .map(|n| store.insert(&mut heap, n).unwrap())
        .collect();
    store
        .retain(&mut heap, |_, n| *n % 5 == 0 || *n > 1500)
        .unwrap();
    for id in ids {
        assert_eq!(Id::from_bits(id.to_bits()), id);
        for step in [1 << 32, 2 << 32, u64::MAX << 32, 1 << 31] {
            let forged = Id::from_bits(id.to_bits().wrapping_add(step));
            assert_eq!(store.remove(&mut heap, forged), Err(Error::InvalidHandle));
        }
    }
}

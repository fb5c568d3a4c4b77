//! A panic in code of the user leaves the stores usable, and drops no value twice.

use std::panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind};

use reloc_heap::storage::{ComponentMap, Components};
use reloc_heap::{Budget, Error, Heap};

use super::{Entity, elastic, entities, map_of};
use crate::common::{Census, Temper, Tracked, layout, panic_message};

fn one_panics(census: &Census, at: usize) -> impl Iterator<Item = Tracked> {
    let temper = move |n| {
        if n == at {
            Temper::PanicsOnDrop
        } else {
            Temper::Calm
        }
    };
    (0..3000).map(move |n| census.value_with(temper(n)))
}

/// Every new block has to move another, whose listener panics the first time.
#[test]
fn listener_that_panics_in_any_insertion_leaves_both_stores_whole() {
    let (mut heap, keys) = (Heap::new(256 << 10).unwrap(), entities(3000));
    let (mut map, mut store, mut ids) = (ComponentMap::new(), Components::new(), Vec::new());
    let mut ballast: Vec<_> = std::iter::from_fn(|| heap.alloc(layout(512, 16)).ok()).collect();
    let mut is_kept = false;
    ballast.retain(|&block| {
        is_kept = !is_kept;
        is_kept || heap.free(block).is_err()
    });
    let mut panics = [0; 2];
    for (n, &key) in keys.iter().enumerate() {
        for (which, panics) in panics.iter_mut().enumerate() {
            let mut insert = |heap: &mut Heap| match which {
                0 => _ = map.insert(heap, key, n).unwrap(),
                _ => ids.push(store.insert(heap, n).unwrap()),
            };
            heap.on_move(|_| std::panic::resume_unwind(Box::new("the listener panics")));
            if catch_unwind(AssertUnwindSafe(|| insert(&mut heap))).is_err() {
                *panics += 1;
                heap.clear_on_move();
                insert(&mut heap);
            }
        }
        assert_eq!((map.len(), store.len()), (n + 1, n + 1));
    }
    assert!(panics.iter().all(|&panics| panics > 3), "{panics:?}");
    heap.clear_on_move();
    for (n, (key, id)) in keys.into_iter().zip(ids).enumerate() {
        assert_eq!(
            (map.remove(&mut heap, key), store.remove(&mut heap, id)),
            (Some(n), Ok(n))
        );
    }
    assert_eq!(heap.len(), ballast.len());
}

#[test]
fn stores_are_usable_after_a_clear_of_their_heap_that_a_drop_stopped() {
    for (in_map, in_store) in [(0, 3000), (1500, 3000), (3000, 0), (3000, 1500)] {
        let (mut heap, keys, census) = (elastic(), entities(3000), Census::default());
        let mut map = map_of(
            &mut heap,
            keys.iter().copied().zip(one_panics(&census, in_map)),
        );
        let mut store = Components::new();
        let insert = |value| store.insert(&mut heap, value).unwrap();
        let ids: Vec<_> = one_panics(&census, in_store).map(insert).collect();
        assert_eq!(panic_message(|| heap.clear()), "drop panics");

        assert!(keys.iter().all(|&key| map.remove(&mut heap, key).is_none()));
        assert!(ids.iter().all(|&id| store.remove(&mut heap, id).is_err()));
        let refused = store.insert(&mut heap, census.value()).unwrap_err().error;
        assert_eq!(refused, Error::InvalidHandle);
        map.clear(&mut heap).unwrap();
        store.clear(&mut heap).unwrap();
        assert_eq!((census.alive(), heap.len()), (0, 0));
        map.insert(&mut heap, keys[0], census.value()).unwrap();
        store.insert(&mut heap, census.value()).unwrap();
        heap.check().unwrap();
    }
}

#[test]
fn drop_that_panics_in_a_map_drops_every_value_once() {
    type Map = ComponentMap<Entity, Tracked>;
    let ways: [fn(&mut Map, &mut Heap); 3] = [
        |map, heap| map.clear(heap).unwrap(),
        |map, heap| map.retain(heap, |_, _| false).unwrap(),
        |map, heap| {
            *map = Map::new();
            heap.defrag(Budget::UNLIMITED);
        },
    ];
    for empty in ways {
        let (mut heap, census) = (elastic(), Census::default());
        let mut map = map_of(
            &mut heap,
            entities(3000).into_iter().zip(one_panics(&census, 1500)),
        );
        assert_eq!(panic_message(|| empty(&mut map, &mut heap)), "drop panics");
        assert_eq!(map.values(&heap).count(), map.len());
        empty(&mut map, &mut heap);
        assert_eq!((census.alive(), heap.len()), (0, 0));
    }
}

#[test]
fn retain_that_panics_keeps_what_it_has_not_seen() {
    let (mut heap, keys) = (elastic(), entities(3000));
    let (mut map, mut store) = (
        map_of(&mut heap, keys.into_iter().zip(0..)),
        Components::new(),
    );
    (0..3000).for_each(|n| _ = store.insert(&mut heap, n).unwrap());
    let keep = |n: &mut u32| {
        if *n == 1500 {
            panic!("keep panics")
        } else {
            false
        }
    };
    panic_message(|| map.retain(&mut heap, |_, n| keep(n)));
    panic_message(|| store.retain(&mut heap, |_, n| keep(n)));
    assert!(map.values(&heap).copied().eq(1500..3000) && map.len() == 1500);
    assert!(store.values(&heap).copied().eq(0..=1500) && store.len() == 1501);
}

#[test]
fn stores_cross_threads_and_unwinding_whatever_they_hold() {
    fn crosses<S: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>(_: S) {}
    type Awkward = (std::rc::Rc<std::cell::Cell<u8>>, std::marker::PhantomPinned);
    crosses(Components::<Awkward>::new());
    crosses(ComponentMap::<Entity, Awkward>::new());
}

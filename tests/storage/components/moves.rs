//! Stores that are in use while ticks move their blocks.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use reloc_heap::storage::{ComponentMap, Components, Id, StillHeap, join, optional};
use reloc_heap::{Budget, Heap, Status};

use super::{Entity, entities, map_of};
use crate::common::layout;

/// Two stores above a hole, each with a value of zero for each of `keys` or `ids`.
struct Scene {
    heap: Heap,
    map: ComponentMap<Entity, AtomicU32>,
    store: Components<AtomicU32>,
    keys: Vec<Entity>,
    ids: Vec<Id<AtomicU32>>,
}

impl Scene {
    fn new(count: usize) -> Self {
        let (mut heap, keys) = (Heap::new(16 << 20).unwrap(), entities(count));
        let below = heap.alloc(layout(100 << 10, 16)).unwrap();
        let map = map_of(&mut heap, keys.iter().map(|&key| (key, 0.into())));
        let mut store = Components::new();
        let ids = (0..count)
            .map(|_| store.insert(&mut heap, 0.into()).unwrap())
            .collect();
        heap.compact();
        heap.free(below).unwrap();
        Self {
            heap,
            map,
            store,
            keys,
            ids,
        }
    }

    /// By look-up and by iteration, in both stores.
    fn first_values(&self) -> [u32; 4] {
        let by_key = self.map.get(&self.heap, self.keys[0]);
        let by_id = self.store.get(&self.heap, self.ids[0]);
        let (mut in_map, mut in_store) = (self.map.values(&self.heap), self.store.iter(&self.heap));
        let in_store = in_store
            .find(|&(id, _)| id == self.ids[0])
            .map(|(_, value)| value);
        [by_key, by_id, in_map.next(), in_store].map(|value| value.unwrap().load(Relaxed))
    }
}

/// Each sets the first value of both stores to one.
const WRITES: &[fn(&mut Scene)] = &[
    |s| {
        s.map.view_mut(&s.heap)[s.keys[0]] = 1.into();
        s.store.view_mut(&mut s.heap)[s.ids[0]] = 1.into();
    },
    |s| {
        *s.map.get_mut(&s.heap, s.keys[0]).unwrap() = 1.into();
        *s.store.get_mut(&mut s.heap, s.ids[0]).unwrap() = 1.into();
    },
    |s| {
        s.map.get(&s.heap, s.keys[0]).unwrap().store(1, Relaxed);
        s.store.get(&s.heap, s.ids[0]).unwrap().store(1, Relaxed);
    },
    |s| {
        s.map
            .values(&s.heap)
            .for_each(|value| value.store(1, Relaxed));
        s.store
            .values(&s.heap)
            .for_each(|value| value.store(1, Relaxed));
    },
    |s| {
        let still = StillHeap::new(&mut s.heap);
        join((s.map.view_mut(&still),)).for_each(|(_, (value,))| *value = 1.into());
        (s.store.view_mut(&still).iter_mut()).for_each(|(_, value)| *value = 1.into());
    },
    |s| {
        let leader = map_of(&mut s.heap, [(s.keys[0], ())]);
        for (_, ((), value)) in join((leader.view(&s.heap), optional(s.map.view_mut(&s.heap)))) {
            *value.unwrap() = 1.into();
        }
        s.store.slices_mut(&mut s.heap).next().unwrap()[0] = 1.into();
    },
    |s| {
        let set = |value: &mut AtomicU32| value.swap(1, Relaxed) == 0;
        s.map.retain(&mut s.heap, |_, value| set(value)).unwrap();
        s.store.retain(&mut s.heap, |_, value| set(value)).unwrap();
    },
    |s| {
        s.map.insert(&mut s.heap, s.keys[0], 1.into()).unwrap();
        s.store.remove(&mut s.heap, s.ids[0]).unwrap();
        s.ids[0] = s.store.insert(&mut s.heap, 1.into()).unwrap();
    },
];

/// One write comes after each number of ticks, and nothing else touches the stores until the end.
#[test]
fn write_is_never_lost_to_a_copy_in_pieces() {
    const TICK: Budget = Budget::bytes(512);
    let settle = |heap: &mut Heap| {
        let is_busy = |_: &usize| heap.defrag(TICK).status == Status::InProgress;
        (0..1000).take_while(is_busy).count()
    };
    let ticks = settle(&mut Scene::new(300).heap);
    assert!((20..100).contains(&ticks), "each block takes many ticks");
    for (way, write) in WRITES.iter().enumerate() {
        for before in 0..ticks {
            let mut scene = Scene::new(300);
            // The stores now remember where their blocks are.
            assert_eq!(scene.first_values(), [0; 4]);
            (0..before).for_each(|_| _ = scene.heap.defrag(TICK));
            write(&mut scene);
            settle(&mut scene.heap);
            assert!(scene.heap.stats().largest_free > 16_000 << 10);
            assert_eq!(
                scene.first_values(),
                [1; 4],
                "way {way} after {before} ticks"
            );
        }
    }
}

#[test]
fn reads_of_registered_values_leave_a_copy_in_pieces_alone() {
    let ticks_to_settle = |is_read: bool| {
        let builder = Heap::builder(1 << 20).register_copy_component::<u32>();
        let (mut heap, keys) = (builder.build().unwrap(), entities(300));
        let below = heap.alloc(layout(100 << 10, 16)).unwrap();
        let map = map_of(&mut heap, keys.iter().map(|&key| (key, 1_u32)));
        let mut store = Components::new();
        let id = store.insert(&mut heap, 1_u32).unwrap();
        heap.free(below).unwrap();
        let is_busy = |_: &usize| {
            if is_read {
                assert!(map.contains_key(&heap, keys[0]) && store.get(&heap, id).is_some());
                assert_eq!(
                    map.values(&heap).chain(store.values(&heap)).sum::<u32>(),
                    301
                );
            }
            heap.defrag(Budget::bytes(512)).status == Status::InProgress
        };
        ((0..1000).take_while(is_busy).count(), heap.stats().holes)
    };
    let unread = ticks_to_settle(false);
    assert!(unread.0 > 10 && unread == ticks_to_settle(true));
}

#[test]
fn stores_that_are_used_every_frame_are_compacted_by_ticks_of_64_kib() {
    let mut scene = Scene::new(100_000);
    let Scene {
        heap, map, store, ..
    } = &mut scene;
    let mut large = map_of(
        heap,
        entities(200).into_iter().map(|key| (key, [0_u8; 4000])),
    );
    let mut frames = 0;
    loop {
        map.values_mut(heap).for_each(|value| *value.get_mut() += 1);
        store
            .values_mut(heap)
            .for_each(|value| *value.get_mut() += 1);
        large.values_mut(heap).for_each(|value| value[0] ^= 1);
        frames += 1;
        if heap.defrag(Budget::bytes(64 << 10)).status != Status::InProgress {
            break;
        }
        assert!(frames < 200);
    }
    assert_eq!(heap.stats().holes, 0);
    assert_eq!(scene.first_values(), [frames; 4]);
}

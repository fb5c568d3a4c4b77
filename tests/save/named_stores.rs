//! One call of the heap covers every store, and a name finds a store again.

use reloc_heap::storage::{ComponentMap, Components, OpenError, StoreSnapshot};
use reloc_heap::{Error, Heap, HeapBuilder, Snapshot};

use super::counting::asked_by;
use crate::common::Census;
use crate::common::maps::{Entity, entities, map_of};

type Map = ComponentMap<Entity, u32>;

fn settings() -> HeapBuilder {
    Heap::builder(1 << 20).register_component::<u32>("number")
}

fn snapshot_of(heap: &mut Heap) -> Snapshot {
    let mut snapshot = Snapshot::new();
    heap.snapshot(&mut snapshot).unwrap();
    snapshot
}

fn through_a_file(heap: &mut Heap) -> Heap {
    let mut file = Vec::new();
    heap.save_with_stores(&mut file).unwrap();
    settings().restore(&file[..]).unwrap()
}

#[test]
fn stores_that_were_emptied_get_their_values_back_with_the_heap() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let (mut map, mut store) = (map_of(&mut heap, [(key, 1_u32)]), Components::new());
    let id = store.insert(&mut heap, 2_u32).unwrap();
    let snapshot = snapshot_of(&mut heap);
    for clears_the_heap in [false, true] {
        match clears_the_heap {
            false => _ = (map.remove(&mut heap, key), store.remove(&mut heap, id)),
            true => heap.clear().unwrap(),
        }
        assert!(heap.is_empty());
        assert_eq!(asked_by(|| heap.rewind(&snapshot).unwrap()).calls, 0);
        assert_eq!((map.len(), map.get(&heap, key)), (1, Some(&1)));
        assert_eq!((store.len(), store.get(&heap, id)), (1, Some(&2)));
    }
    assert_eq!(map.insert(&mut heap, key, 3), Ok(Some(1)));
}

#[test]
fn store_goes_back_to_before_its_first_value_and_forward_again() {
    let mut heap = settings().build().unwrap();
    let before = snapshot_of(&mut heap);
    let mut stores = [Components::new(), Components::open(&mut heap, "a").unwrap()];
    let fill = |heap: &mut Heap, stores: &mut [Components<u32>; 2], value| {
        (stores.each_mut()).map(|store| store.insert(heap, value).unwrap())
    };
    let ids = fill(&mut heap, &mut stores, 1);
    let after = snapshot_of(&mut heap);

    heap.rewind(&before).unwrap();
    assert!(heap.is_empty() && stores.iter().all(Components::is_empty));
    assert_eq!(fill(&mut heap, &mut stores, 2), ids);
    heap.rewind(&after).unwrap();
    assert!((stores.iter().zip(ids)).all(|(store, id)| store.get(&heap, id) == Some(&1)));
}

#[test]
fn store_that_was_made_since_never_reaches_the_blocks_of_one_that_comes_back() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let empty = snapshot_of(&mut heap);
    let old = map_of(&mut heap, [(key, 1_u32)]);
    let with_old = snapshot_of(&mut heap);
    heap.rewind(&empty).unwrap();
    // Its page has the same handle.
    let mut new = map_of(&mut heap, [(key, 2_u32)]);

    heap.rewind(&with_old).unwrap();
    assert_eq!((new.len(), new.get_mut(&heap, key)), (0, None));
    drop(new);
    heap.compact();
    assert_eq!(old.get(&heap, key), Some(&1));
}

#[test]
fn store_that_was_dropped_since_is_found_by_name_or_by_its_type() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let mut named = Map::open(&mut heap, "named").unwrap();
    named.insert(&mut heap, key, 1).unwrap();
    let unnamed = map_of(&mut heap, [(key, 2_u32)]);
    let snapshot = snapshot_of(&mut heap);
    named.clear(&mut heap).unwrap();
    drop((named, unnamed));
    heap.compact();
    assert!(heap.is_empty());

    heap.rewind(&snapshot).unwrap();
    let maps = ["named", "number"].map(|name| Map::open(&mut heap, name).unwrap());
    assert_eq!(maps.each_ref().map(|map| map.view(&heap)[key]), [1, 2]);
    drop(maps);
    heap.compact();
    assert_eq!(heap.len(), 1, "only the one with a name stays");
}

#[test]
fn store_that_the_rewind_itself_drops_is_back_for_good() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let [in_block, in_store] = [1_u32, 2].map(|value| map_of(&mut heap, [(key, value)]));
    let snapshot = snapshot_of(&mut heap);
    assert!(heap.insert(in_block).is_ok());
    let _outer = map_of(&mut heap, [(key, in_store)]);

    heap.rewind(&snapshot).unwrap();
    heap.compact();
    let maps = [(); 2].map(|()| Map::open(&mut heap, "number").unwrap());
    let values = maps.each_ref().map(|map| map.get(&heap, key));
    assert_eq!(values, [Some(&1), Some(&2)]);
}

#[test]
fn own_rewind_of_a_store_loses_no_name() {
    let key = entities(1)[0];
    for (saved_as, opened_as) in [(None, Some("a")), (Some("a"), None)] {
        let map_in = |heap: &mut Heap, name: Option<&str>| {
            name.map_or(Map::new(), |name| Map::open(heap, name).unwrap())
        };
        let (mut heap, mut blocks) = (settings().build().unwrap(), StoreSnapshot::new());
        let mut map = map_in(&mut heap, saved_as);
        map.insert(&mut heap, key, 1).unwrap();
        map.snapshot(&heap, &mut blocks).unwrap();

        let mut heap = through_a_file(&mut heap);
        map_in(&mut heap, opened_as)
            .rewind(&mut heap, &blocks)
            .unwrap();
        let mut map = Map::open(&mut heap, "a").unwrap();
        assert_eq!(map.get(&heap, key), Some(&1), "{saved_as:?}");

        Map::new().snapshot(&heap, &mut blocks).unwrap();
        map.rewind(&mut heap, &blocks).unwrap();
        assert!(map.is_empty());
        assert_eq!(Map::open(&mut heap, "a").err(), Some(OpenError::InUse));
    }
}

#[test]
#[cfg(target_endian = "little")]
fn store_from_a_file_of_version_1_can_be_given_a_name() {
    let mut file = &include_bytes!("../fixtures/version-1-stores.heap")[..];
    let mut heap = super::stores::builder().restore(&mut file).unwrap();
    let [_, weapons] = [(); 2].map(|()| {
        let len = usize::from(*file.split_off_first().unwrap());
        StoreSnapshot::from(file.split_off(..len).unwrap().to_vec())
    });
    let open = |heap: &mut Heap| Components::<u16>::open(heap, "weapons").unwrap();
    open(&mut heap).rewind(&mut heap, &weapons).unwrap();
    assert_eq!(open(&mut heap).values(&heap).count(), 30);
}

#[test]
fn file_keeps_every_store_even_through_a_program_that_opens_none() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let _unnamed = [1_u32, 2].map(|value| map_of(&mut heap, [(key, value)]));
    let mut named = Components::open(&mut heap, "named").unwrap();
    let stale = named.insert(&mut heap, 3_u32).unwrap();
    named.remove(&mut heap, stale).unwrap();

    let mut other = through_a_file(&mut through_a_file(&mut heap));
    let before_opening = snapshot_of(&mut other);
    let maps = [(); 3].map(|()| Map::open(&mut other, "number").unwrap());
    let mut loaded = Components::open(&mut other, "named").unwrap();
    other.rewind(&before_opening).unwrap();
    let values = maps.each_ref().map(|map| map.get(&other, key));
    assert_eq!(values, [Some(&1), Some(&2), None]);
    let id = loaded.insert(&mut other, 4_u32).unwrap();
    assert!(id != stale && Ok(id) == named.insert(&mut heap, 4));
}

#[test]
fn name_has_one_store_of_one_type() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let before = snapshot_of(&mut heap);
    let mut first = Map::open(&mut heap, "a").unwrap();
    assert_eq!(Map::open(&mut heap, "a").err(), Some(OpenError::InUse));
    let other_kind = Components::<u32>::open(&mut heap, "a").err();
    let other_values = ComponentMap::<Entity, u8>::open(&mut heap, "a").err();
    assert_eq!([other_kind, other_values], [Some(OpenError::OtherType); 2]);

    heap.rewind(&before).unwrap();
    let _second = Map::open(&mut heap, "a").unwrap();
    for heap in [&mut heap, &mut settings().build().unwrap()] {
        let refused = first.insert(heap, key, 1).unwrap_err();
        assert_eq!(refused.error, Error::InvalidHandle);
    }
}

#[test]
fn values_of_a_store_that_is_not_open_go_with_the_heap() {
    let (mut heap, census) = (settings().build().unwrap(), Census::default());
    for _ in 0..2 {
        let mut store = Components::open(&mut heap, "a").unwrap();
        assert!(store.is_empty());
        store.insert(&mut heap, census.value()).unwrap();
        drop(store);
        heap.compact();
        assert_eq!(census.alive(), 1);
        heap.clear().unwrap();
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn stores_inside_dropped_stores_leave_the_same_handles_whenever_the_ticks_come() {
    let next_handles = |ticks: bool| {
        let (mut heap, key) = (settings().handle_seed(0).build().unwrap(), entities(1)[0]);
        let inner = map_of(&mut heap, [(key, [0_u64; 8])]);
        let (outer, other) = (
            map_of(&mut heap, [(key, inner)]),
            map_of(&mut heap, [(key, [0_u64; 8])]),
        );
        drop(outer);
        if ticks {
            heap.compact();
        }
        drop(other);
        Vec::from_iter((0..40).map(|units| heap.insert_slice(&vec![0_u128; units]).unwrap()))
    };
    assert_eq!(next_handles(false), next_handles(true));
}

#[test]
fn store_that_is_replaced_after_the_heaps_rewind_hands_its_values_to_the_new_one() {
    let (mut heap, key) = (settings().build().unwrap(), entities(1)[0]);
    let (mut map, mut own) = (map_of(&mut heap, [(key, 7_u32)]), StoreSnapshot::new());
    map.snapshot(&heap, &mut own).unwrap();
    let snapshot = snapshot_of(&mut heap);
    map.insert(&mut heap, key, 8).unwrap();

    heap.rewind(&snapshot).unwrap();
    map = Map::new();
    map.rewind(&mut heap, &own).unwrap();
    heap.compact();
    assert_eq!(map.get(&heap, key), Some(&7));
}

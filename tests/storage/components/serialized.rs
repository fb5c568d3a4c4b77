//! Handles, ids and stores through serde.

use reloc_heap::storage::{Components, Id, SavedComponents, SavedMap};
use reloc_heap::{Error, Handle, Heap};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Entity, elastic, entities, map_of};

/// Through a format that describes itself, and one that does not.
fn read_back<T: DeserializeOwned>(value: &impl Serialize) -> [T; 2] {
    [
        serde_json::from_str(&serde_json::to_string(value).unwrap()).unwrap(),
        postcard::from_bytes(&postcard::to_allocvec(value).unwrap()).unwrap(),
    ]
}

#[test]
fn handles_and_ids_come_back_equal() {
    let mut heap = elastic();
    let id = Components::new().insert(&mut heap, 1_u8).unwrap();
    let names = (heap.insert_str("a").unwrap(), Handle::<u8>::default(), id);
    assert_eq!(
        read_back::<(Handle<str>, Handle<u8>, Id<u8>)>(&names),
        [names; 2]
    );
}

#[test]
fn map_comes_back_with_the_same_keys() {
    let (mut heap, keys) = (elastic(), entities(5000));
    let pairs = keys[..1500].iter().chain(keys[1500..].iter().step_by(30));
    let map = map_of(&mut heap, pairs.map(|&key| (key, format!("{key:?}"))));
    for saved in read_back::<SavedMap<Entity, String>>(&map.view(&heap)) {
        let mut small = Heap::new(5120 * size_of::<usize>()).unwrap();
        assert!(matches!(
            saved.clone().restore(&mut small),
            Err(Error::OutOfMemory { .. })
        ));
        assert!(small.is_empty());
        let mut other = elastic();
        assert!(
            saved
                .restore(&mut other)
                .unwrap()
                .iter(&other)
                .eq(map.iter(&heap))
        );
    }
}

#[test]
fn store_comes_back_with_the_same_ids_and_stale_ones_stay_stale() {
    let (mut heap, mut store) = (elastic(), Components::new());
    let ids: Vec<_> = (0..3000)
        .map(|n| store.insert(&mut heap, n).unwrap())
        .collect();
    let stays = |n: u32| n < 600 && n != 5 || n > 2000 && n.is_multiple_of(9);
    store.retain(&mut heap, |_, n| stays(*n)).unwrap();
    for saved in read_back::<SavedComponents<u32>>(&store.view(&heap)) {
        let mut small = Heap::new(9 << 10).unwrap();
        assert!(saved.clone().restore(&mut small).is_err() && small.is_empty());
        let mut other = elastic();
        let mut loaded = saved.restore(&mut other).unwrap();
        assert!(loaded.iter(&other).eq(store.iter(&heap)));
        (0..3000).for_each(|_| _ = loaded.insert(&mut other, 0).unwrap());
        for (n, &id) in (0..).zip(&ids) {
            assert_eq!(loaded.remove(&mut other, id).ok(), stays(n).then_some(n));
        }
    }
}

#[test]
fn store_goes_on_with_the_ids_that_the_one_that_was_saved_gives() {
    let (mut heap, mut store, mut ids) = (elastic(), Components::new(), Vec::new());
    // Even seeds mostly remove, which packs and frees pages.
    let play = |store: &mut Components<u64>, heap: &mut Heap, ids: &mut Vec<_>, seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..random.usize(..4000) {
            if ids.is_empty() || (random.u8(..5) == 0) == seed.is_multiple_of(2) {
                ids.push(store.insert(heap, seed).unwrap());
            } else {
                let id = ids.swap_remove(random.usize(..ids.len()));
                store.remove(heap, id).unwrap();
            }
        }
    };
    play(&mut store, &mut heap, &mut ids, 1);
    for seed in 2..20 {
        let (saved, before) = (
            read_back::<SavedComponents<u64>>(&store.view(&heap)),
            ids.clone(),
        );
        play(&mut store, &mut heap, &mut ids, seed);
        for saved in saved {
            let mut other = elastic();
            let mut loaded = saved.restore(&mut other).unwrap();
            play(&mut loaded, &mut other, &mut before.clone(), seed);
            assert!(loaded.iter(&other).eq(store.iter(&heap)), "{seed}");
        }
    }
}

#[test]
fn text_without_the_order_of_vacant_slots_opens() {
    let (live, stale) = (Id::from_bits(7 << 32 | 3), Id::from_bits(7 << 32));
    let text = format!("[4, [6, 2], [[{}, 9]]]", live.to_bits());
    let (saved, mut heap) = (
        serde_json::from_str::<SavedComponents<u8>>(&text),
        elastic(),
    );
    let mut store = saved.unwrap().restore(&mut heap).unwrap();
    (0..2000).for_each(|_| _ = store.insert(&mut heap, 0).unwrap());
    assert_eq!(
        [live, stale].map(|id| store.get(&heap, id)),
        [Some(&9), None]
    );
}

#[test]
fn impossible_list_of_vacant_slots_is_refused() {
    let read = |more: &str| {
        let text = format!("[0, [4, {}, {more}], [[{}, 9]]]", u32::MAX, 1_u64 << 32);
        serde_json::from_str::<SavedComponents<u8>>(&text)
    };
    // The open pages, the patience, and the vacant places with their generations.
    read("1, 0,  0,  2, 5, 4, 6, 0").unwrap();
    for more in [
        "1, 1,  0,  0",
        "9, 0",
        "1, 0,  256,  0",
        "1, 0,  0,  1, 0, 2",
        "1, 0,  0,  1, 512, 2",
        "1, 0,  0,  1, 5, 3",
        "1, 0,  0,  1, 5, 6",
        "1, 0,  0,  2, 5, 2, 5, 2",
        "1, 0,  0,  2, 5, 2",
        "1, 0,  0,  0,  0",
    ] {
        assert!(
            read(more).unwrap_err().to_string().contains("vacant"),
            "{more}"
        );
    }
}

#[test]
fn text_that_no_store_wrote_is_refused_with_its_cause() {
    fn refusal<T: DeserializeOwned + std::fmt::Debug>(text: &str) -> String {
        serde_json::from_str::<T>(text).unwrap_err().to_string()
    }
    let (first, later) = (1_u64 << 32, 3_u64 << 32);
    let (map, store) = (
        refusal::<SavedMap<Entity, u8>>,
        refusal::<SavedComponents<u8>>,
    );
    assert!(map("[[5, 0]]").contains("no key of a slot"));
    assert!(map(&format!("[[{first}, 0], [{later}, 0]]")).contains("two values"));
    assert!(store("[1, [], []]").contains("is odd"));
    assert!(store(&format!("[0, [2], [[{later}, 0]]]")).contains("never gave"));
    assert!(store(&format!("[0, [4], [[{first}, 0], [{later}, 0]]]")).contains("two values"));
}

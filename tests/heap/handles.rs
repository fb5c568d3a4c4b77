//! Stale, foreign and forged handles.

use std::rc::Rc;

use reloc_heap::{Error, Handle, Heap};

use crate::common::panic_message;

#[track_caller]
fn assert_names_nothing(heap: &mut Heap, handle: Handle<u64>) {
    assert_eq!(heap.get(handle), None);
    assert_eq!(heap.get_mut(handle), None);
    assert_eq!(heap.get_disjoint_mut([handle]), None);
    assert_eq!(heap.remove(handle), Err(Error::InvalidHandle));
    assert_eq!(heap.free(handle), Err(Error::InvalidHandle));
    assert_eq!(heap.pin(handle), Err(Error::InvalidHandle));
    assert_eq!(heap.unpin(handle), Err(Error::InvalidHandle));
}

#[test]
fn handle_is_a_small_plain_key_for_any_type() {
    fn is_plain<T: Copy + Ord + std::hash::Hash + std::fmt::Debug + Send + Sync + slotmap::Key>() {}
    is_plain::<Handle<Rc<()>>>();
    assert_eq!(size_of::<Option<Handle<[u8]>>>(), 8);

    let mut heap = Heap::new(1024).unwrap();
    let handle = heap.insert(1_u64).unwrap();
    let mut names = slotmap::SecondaryMap::new();
    names.insert(handle, "one");
    assert_eq!(names[Handle::from_bits(handle.to_bits())], "one");
}

#[test]
fn secondary_map_follows_a_slot_through_its_generations() {
    for seed in 0..50 {
        let mut heap = Heap::builder(1024).handle_seed(seed).build().unwrap();
        let mut rounds = slotmap::SecondaryMap::new();
        for round in 0..50 {
            let handle = heap.insert(0_u8).unwrap();
            assert_eq!(rounds.get(handle), None);
            rounds.insert(handle, round);
            assert_eq!(rounds.get(handle), Some(&round));
            heap.free(handle).unwrap();
        }
    }
}

/// Users store these bits, so no release may change them.
#[test]
fn stored_handle_bits_stay_the_same() {
    let mut heap = Heap::builder(4096).handle_seed(7).build().unwrap();
    let [first, second] = [1_u64, 2].map(|value| heap.insert(value).unwrap());
    heap.free(first).unwrap();
    let reused = heap.insert(3_u64).unwrap();
    let stored = [
        0x5384_5417_0000_0001,
        0x5384_5417_0000_0002,
        0x5384_5419_0000_0001,
    ];
    assert_eq!([first, second, reused].map(Handle::to_bits), stored);
    let found = stored.map(|bits| heap.get(Handle::<u64>::from_bits(bits)).copied());
    assert_eq!(found, [None, Some(2), Some(3)]);
}

#[test]
fn clear_leaves_every_handle_stale_after_the_slots_are_reused() {
    let mut heap = Heap::new(4096).unwrap();
    let old: Vec<_> = (0..50_u64).map(|n| heap.insert(n).unwrap()).collect();
    heap.clear().unwrap();
    (0..50_u64).for_each(|n| _ = heap.insert(n).unwrap());
    old.into_iter()
        .for_each(|handle| assert_names_nothing(&mut heap, handle));
    assert_eq!(heap.len(), 50);
}

#[test]
fn handle_of_another_heap_names_nothing() {
    let [mut ours, mut theirs] = [(); 2].map(|()| Heap::new(4096).unwrap());
    for n in 0..50_u64 {
        ours.insert(n).unwrap();
        assert_names_nothing(&mut ours, theirs.insert(n).unwrap());
    }
}

#[test]
fn forged_bits_never_give_a_wrong_type() {
    let mut heap = Heap::new(4096).unwrap();
    heap.insert(0_u64).unwrap();
    let uninit = heap.alloc_uninit(std::alloc::Layout::new::<u64>()).unwrap();
    let bytes = heap.insert_slice(&[0xFF_u8; 8]).unwrap();
    let others = [
        heap.insert(0_i64).unwrap().to_bits(),
        heap.insert_slice(&[0_u64]).unwrap().to_bits(),
        heap.insert(String::new()).unwrap().to_bits(),
        uninit.to_bits(),
        bytes.to_bits(),
        Handle::<u64>::default().to_bits(),
        0,
        u64::MAX,
    ];
    for bits in others {
        assert_names_nothing(&mut heap, Handle::from_bits(bits));
    }
    assert_eq!(heap.get(Handle::<str>::from_bits(bytes.to_bits())), None);
    assert_eq!(heap.get(Handle::<[u8]>::from_bits(uninit.to_bits())), None);
}

#[test]
fn multi_get_refuses_stale_foreign_and_repeated_handles_at_any_place() {
    let mut heap = Heap::new(4096).unwrap();
    let [a, b, c, stale] = [0_u64, 1, 2, 3].map(|n| heap.insert(n).unwrap());
    heap.free(stale).unwrap();
    let foreign = Heap::new(64).unwrap().insert(0).unwrap();
    for place in 0..3 {
        // Bit 32 is one that slotmap sets by itself, so these bits are another spelling.
        let respelled = Handle::from_bits([b, c, a][place].to_bits() ^ 1 << 32);
        for bad in [stale, foreign, [b, c, a][place], respelled] {
            let mut handles = [a, b, c];
            handles[place] = bad;
            assert_eq!(heap.get_disjoint_mut(handles), None);
        }
    }
    assert_eq!(heap.get_disjoint_mut([c, a]), Some([&mut 2, &mut 0]));
}

#[test]
fn indexing_with_a_stale_handle_panics_with_the_cause() {
    let mut heap = Heap::new(64).unwrap();
    let handle = heap.insert(1).unwrap();
    heap.free(handle).unwrap();
    assert!(panic_message(|| heap[handle]).contains(&Error::InvalidHandle.to_string()));
}

#[test]
fn full_tables_refuse_and_give_the_value_back() {
    let mut heap = Heap::builder(4096)
        .max_blocks(2)
        .max_types(1)
        .build()
        .unwrap();
    let first = heap.insert(1).unwrap();
    let refused = heap.insert("another type").unwrap_err();
    assert!(matches!(refused.error, Error::TooManyTypes { .. }));
    heap.insert(2).unwrap();
    let refused = heap.insert(3).unwrap_err();
    assert!(matches!(refused.error, Error::TooManyBlocks { .. }));
    heap.free(first).unwrap();
    let third = heap.insert(refused.value).unwrap();
    assert_eq!(heap[third], 3);
}

#[test]
fn secondary_map_has_an_entry_for_a_live_handle_of_any_default_heap_or_safe_seed() {
    let seeds = [0, 2, 5, 7, 10].map(Some).into_iter().chain([None; 300]);
    for seed in seeds {
        let builder = Heap::builder(1024).max_blocks(4);
        let builder = seed
            .into_iter()
            .fold(builder, |it, seed| it.handle_seed(seed));
        let (mut heap, mut names) = (builder.build().unwrap(), slotmap::SecondaryMap::new());
        for round in 0..3 {
            let handle = heap.insert(round).unwrap();
            assert_eq!(*names.entry(handle).unwrap().or_insert(round), round);
            heap.free(handle).unwrap();
        }
    }
}

#[test]
fn bits_order_and_names_are_the_handles_own() {
    let handles = [3 << 32 | 1, 1 << 32 | 2, 0].map(Handle::<u8>::from_bits);
    assert!(handles.is_sorted());
    assert_eq!(handles[2].to_bits(), 0x1_FFFF_FFFF);
    assert_eq!(
        format!("{handles:?}"),
        "[Handle<u8>(1v3), Handle<u8>(2v1), Handle<u8>(null)]"
    );
    assert!(slotmap::Key::is_null(&handles[2]));
}

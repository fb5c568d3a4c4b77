//! Version 2: a file that every release opens, and files with right checksums that no heap wrote.

#![cfg(target_endian = "little")]

use reloc_heap::storage::{ComponentMap, Components, Id, OpenError};
use reloc_heap::{Budget, Handle, Heap, HeapBuilder, RestoreError, Snapshot};

use super::any_input::{HEADER_END, directory_end, mend_checksums};
use super::counting::asked_by;

const VERSION_2: &[u8] = include_bytes!("../fixtures/version-2.heap");

fn settings() -> HeapBuilder {
    Heap::builder(64 << 10).register_component::<u16>("level")
}

fn handle<T: ?Sized>(slot: u64, generation: u64) -> Handle<T> {
    Handle::from_bits(generation << 32 | slot)
}

type Map = ComponentMap<Handle<str>, u16>;

fn id(slot: u64, generation: u64) -> Id<u16> {
    Id::from_bits(generation << 32 | slot)
}

/// It has a list with spare room, a map with a name, a store with none, slots on a free list, and pages
/// of slots that one generation sums up.
#[test]
fn file_opens_and_goes_on_with_the_handles_and_ids_that_its_heap_gave_next() {
    let mut heap = settings().restore(VERSION_2).unwrap();
    let (name, path) = (handle(1, 3), handle::<[u32]>(2, 3));
    assert_eq!(
        (&heap[name], &heap[path]),
        ("Åsa", &[0, 1, 2, 3, 4, 5, 6, 7, 8][..])
    );
    assert_eq!((heap.len(), heap.stats().used_bytes), (5, 8512));
    let levels = Map::open(&mut heap, "levels").unwrap();
    assert!(levels.iter(&heap).eq([(name, &7)]));
    let mut unnamed = Components::open(&mut heap, "level").unwrap();
    let pairs = [(id(0, 0x3C6E_F375), &1), (id(2, 0x3C6E_F375), &3)];
    assert!(unnamed.iter(&heap).eq(pairs));

    assert_eq!(heap.insert(0_u8), Ok(handle(7, 5)));
    assert_eq!(heap.insert([0_u8; 100]), Ok(handle(9, 3)));
    assert_eq!(unnamed.insert(&mut heap, 4), Ok(id(1, 0x3C6E_F377)));
    assert_eq!(
        Components::new().insert(&mut heap, 4),
        Ok(id(0, 0xDAA6_6D2F))
    );
    let hundredth = (0..100).map(|_| heap.insert(0_u8).unwrap()).last();
    assert_eq!(hundredth, Some(handle(109, 3)));
}

#[test]
fn this_release_writes_the_same_file_byte_for_byte() {
    let (mut heap, mut file) = (settings().restore(VERSION_2).unwrap(), Vec::new());
    heap.save_with_stores(&mut file).unwrap();
    assert!(file == VERSION_2);
}

/// Where the file has its tables, by the format's page. It has 2 runs, 3 listed slots and 5 blocks.
const COUNTS: usize = HEADER_END + 4;
const RUNS: usize = COUNTS + 7 * 4;
const LISTED: usize = RUNS + 2 * 6;
const STORES: usize = LISTED + 3 * 6;

fn block_at(number: usize) -> usize {
    directory_end(VERSION_2).unwrap() - 16 * (5 - number)
}

fn changed(at: usize, bytes: &[u8]) -> Vec<u8> {
    let mut file = VERSION_2.to_vec();
    file[at..][..bytes.len()].copy_from_slice(bytes);
    mend_checksums(&mut file);
    file
}

#[test]
fn each_broken_rule_is_named_and_no_count_reserves_memory() {
    let huge = &[0xFF; 4][..];
    let cases = [
        ("shorter than their counts", COUNTS, huge),
        ("shorter than their counts", COUNTS + 4, huge),
        ("free list is impossible", COUNTS + 8, huge),
        ("free list is impossible", COUNTS + 8, &[2, 0]),
        ("free list is impossible", COUNTS + 16, &[1, 1]),
        ("list of stores", COUNTS + 20, huge),
        ("do not have the slots", RUNS, &[0]),
        ("do not have the slots", RUNS + 1, &[63]),
        ("do not have the slots", RUNS + 7, &[65]),
        ("generation", RUNS + 8, &[2]),
        ("free list is impossible", LISTED, &[1, 1]),
        ("is not free", LISTED + 2, &[0]),
        ("is not free", LISTED + 2, &[1]),
        ("is not free", LISTED + 2, &[8]),
        ("is not free", LISTED + 2, &[64]),
        ("list of stores", STORES, &[2]),
        ("list of stores", STORES + 1, &[0]),
        ("list of stores", STORES + 1, &[2]),
        ("list of stores", STORES + 10, huge),
        ("list of stores", STORES + 26, huge),
        ("list of stores", STORES + 34, &[0xFF]),
        ("in no slot", block_at(0), &[64]),
        ("in no region", block_at(1) + 7, &[0x32]),
        ("spare room", block_at(1) + 7, &[0x31]),
        ("too much spare room", block_at(1) + 7, &[0xA0]),
        ("spare room", block_at(2) + 7, &[0x10]),
    ];
    for (words, at, bytes) in cases {
        let (file, builder, mut refusal) = (changed(at, bytes), settings(), None);
        let asked = asked_by(|| refusal = builder.restore(&file[..]).err());
        let is_right =
            matches!(refusal, Some(RestoreError::Malformed { fault, .. }) if fault.contains(words));
        assert!(
            is_right && asked.bytes < 256 << 10,
            "{at}: {refusal:?}, {asked:?}"
        );
    }
}

#[test]
fn more_pages_of_slots_than_a_table_has_are_refused() {
    let (runs, more) = (140_000_u32, [255, 0, 1, 0, 0, 0]);
    let mut file = changed(COUNTS, &(2 + runs).to_le_bytes());
    file.splice(LISTED..LISTED, more.repeat(runs as usize));
    let tables = u32::from_le_bytes(*file[36..].first_chunk().unwrap()) + 6 * runs;
    file[36..40].copy_from_slice(&tables.to_le_bytes());
    mend_checksums(&mut file);
    let refusal = settings().restore(&file[..]).unwrap_err().to_string();
    assert!(refusal.contains("more pages of slots"), "{refusal}");
}

#[test]
fn store_that_does_not_go_with_its_blocks_is_refused_by_open_also_after_another_save() {
    // The generation in the handle of the map's page, and then the checksum of its state.
    let state = STORES + 34 + "levellevels".len();
    let mut words = VERSION_2[state..][..24].to_vec();
    words[20] += 2;
    words.extend(crc32fast::hash(&words).to_le_bytes());
    let mut file = changed(state, &words);
    for _ in 0..2 {
        let mut heap = settings().restore(&file[..]).unwrap();
        assert_eq!(
            Map::open(&mut heap, "levels").err(),
            Some(OpenError::Damaged)
        );
        file.clear();
        heap.save_with_stores(&mut file).unwrap();
    }
}

#[test]
fn any_changed_byte_of_the_directory_is_refused_or_gives_a_heap_that_works() {
    let mut outcomes = [0; 2];
    for (at, old) in (12..directory_end(VERSION_2).unwrap()).zip(&VERSION_2[12..]) {
        for byte in [1, 2, 4, 0x10, 0x40, 0x80].map(|bit| old ^ bit) {
            let restored = settings().restore(&changed(at, &[byte])[..]);
            outcomes[usize::from(restored.is_ok())] += 1;
            restored.into_iter().for_each(use_all_of);
        }
    }
    assert!(outcomes.iter().all(|&count| count > 500), "{outcomes:?}");
}

fn use_all_of(mut heap: Heap) {
    heap.check().unwrap();
    let (mut snapshot, blocks) = (Snapshot::new(), heap.len());
    heap.snapshot(&mut snapshot).unwrap();
    if let Ok(mut map) = Map::open(&mut heap, "levels") {
        assert_eq!(map.iter(&heap).count(), map.len());
        map.retain(&mut heap, |_, _| false).unwrap();
    }
    let lists = Vec::from_iter(heap.iter::<[u32]>().map(|(list, _)| list));
    let mut given = std::collections::HashSet::new();
    for round in 0..150 {
        lists
            .iter()
            .for_each(|&list| heap.push(list, round).unwrap());
        let block = heap.insert(0_u8).unwrap();
        assert!(given.insert(block));
        if round % 3 == 0 {
            heap.free(block).unwrap();
        }
    }
    heap.defrag(Budget::bytes(256));
    heap.check().unwrap();
    heap.clear().unwrap();
    heap.rewind(&snapshot).unwrap();
    let mut file = Vec::new();
    heap.save_with_stores(&mut file).unwrap();
    assert_eq!(settings().restore(&file[..]).unwrap().len(), blocks);
}

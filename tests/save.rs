//! Saved heaps and rollback.

#![cfg(feature = "std")]

mod common;

mod save {
    mod any_input;
    mod bursts;
    mod counting;
    mod fixture;
    mod game;
    mod hostile;
    mod named_stores;
    mod players;
    mod recipes;
    mod refusals;
    mod rollback;
    mod round_trip;
    mod stores;
    mod types;
    mod version_2;
}

use reloc_heap::Heap;

fn saved(heap: &Heap) -> Vec<u8> {
    let mut file = Vec::new();
    heap.save(&mut file).unwrap();
    file
}

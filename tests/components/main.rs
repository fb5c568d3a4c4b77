//! The component stores: `Components`, `ComponentMap`, their views and joins.

#![cfg(feature = "std")]

#[path = "../common/mod.rs"]
mod common;

mod advice;
mod far_keys;
mod ids;
mod joins;
mod maps;
mod memory;
mod moves;
mod panics;
#[cfg(feature = "rayon")]
mod parallel;
#[cfg(feature = "serde")]
mod serialized;
mod threads;

use common::maps::{Entity, entities, map_of};
use reloc_heap::Heap;

fn elastic() -> Heap {
    Heap::elastic().limit(256 << 20).build().unwrap()
}

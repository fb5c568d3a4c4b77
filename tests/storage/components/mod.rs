//! The component stores: `Components`, `ComponentMap`, their views and joins.

mod far_keys;
mod footprint;
mod ids;
mod joins;
mod maps;
mod moves;
mod panics;
#[cfg(feature = "rayon")]
mod parallel;
mod recipes;
#[cfg(feature = "serde")]
mod serialized;
mod threads;

use crate::common::maps::{Entity, entities, map_of};
use reloc_heap::Heap;

fn elastic() -> Heap {
    Heap::elastic().limit(256 << 20).build().unwrap()
}

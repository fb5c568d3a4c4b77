//! What the test programs share.

#![allow(dead_code, unused_imports, reason = "each program uses a part")]

#[path = "../../examples/workloads/asset_requests.rs"]
pub mod asset_requests;
#[path = "../../examples/workloads/asset_stream.rs"]
pub mod asset_stream;
pub mod maps;
#[cfg(feature = "std")]
pub mod models;
mod seeded;
mod values;

pub use seeded::seeded;
pub use values::*;

/// A test that holds for every goal takes them from here.
pub const GOALS: [reloc_heap::Goal; 2] = [reloc_heap::Goal::Packed, reloc_heap::Goal::Headroom];

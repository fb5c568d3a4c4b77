//! A compacting heap for game engines.
//!
//! A [`Heap`] hands out generational [`Handle`]s, resolved through a table that never moves. One
//! call of [`Heap::defrag`] a frame, the *tick*, closes holes within a [`Budget`]. A reference borrows
//! the heap and whatever moves blocks takes `&mut self`, so no reference can outlive a move.
//!
//! ```
//! use reloc_heap::{Budget, Heap};
//!
//! let mut heap = Heap::new(64 << 20)?; // or `Heap::elastic().build()?`, which needs no size
//! let mesh = heap.insert_slice(&[0.5_f32; 9000])?;
//! let name = heap.insert_str("teapot")?;
//! heap.free(mesh)?;
//! heap.defrag(Budget::bytes(1 << 20)); // once a frame
//! assert_eq!((&heap[name], heap.get(mesh)), ("teapot", None));
//! # Ok::<(), reloc_heap::Error>(())
//! ```
//!
//! # Where to put what
//!
//! | data | use | cost of each |
//! |---|---|---|
//! | long-lived, of any size | [`Heap`] | 24 bytes, and rounding to 16 |
//! | the same, among threads | `SharedHeap` | 56 bytes, and rounding to 16 |
//! | files, cached by key | `storage::Assets` | as above, and an entry with the key |
//! | components, by entity | [`storage::ComponentMap`] | 4 bytes, and some spare room |
//! | many small values that stand alone | [`storage::Components`] | 12 to 16 bytes |
//! | ranges of a GPU buffer | [`OffsetHeap`] | 24 bytes, outside the buffer |
//! | scratch data, and what a third party points into | [`fixed`] | often nothing |
//!
//! # Features
//!
//! - `std` (default): elastic heaps, time budgets, saving and `trace`. Without it the crate is
//!   `no_std` with `alloc`, and [`HeapBuilder::from_buffer`] runs a heap on bytes that you lend.
//! - `sync` (default): `SharedHeap` and `storage::Assets`.
//! - `rayon`: parallel iteration and joins of components.
//! - `serde`: `Serialize` and `Deserialize` for handles, ids and component stores.
//! - `allocator-api2`: that crate's `Allocator` for the [`fixed`] allocators.
//! - `debug`: the debugging `aids`.
//! - `capi`: the C interface, which `docs/c.md` describes.
//! - `cli`: the `reloc-heap` command.

#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![deny(unsafe_code)]
#![warn(unreachable_pub)]

extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// The modules stand in the order of their layers: each imports only from those above it here.
mod align;
#[cfg(feature = "std")]
mod clock;
mod error;
mod handle;

#[cfg(feature = "debug")]
pub mod aids;
mod fallible;

mod check;
#[allow(unsafe_code)]
mod memory;

#[allow(unsafe_code)]
pub mod fixed;
mod space;

mod defrag;

mod placement;

mod heap;
mod offsets;

#[cfg(feature = "std")]
mod save;
#[cfg(feature = "std")]
pub mod trace;

#[cfg(feature = "sync")]
mod shared;

pub mod storage;

#[cfg(feature = "capi")]
#[allow(unsafe_code)]
mod capi;

pub use check::CheckError;
pub use defrag::{Budget, Goal, Report, Status};
pub use error::{Error, InsertError, Obstacle};
pub use handle::Handle;
pub use heap::{Heap, HeapBuilder, Moved, Snapshot, Span, SpanKind, Stats, Storable};
pub use offsets::{
    OffsetCopy, OffsetHandle, OffsetHeap, OffsetHeapBuilder, OffsetSpan, OffsetSpanKind,
    OffsetStats,
};
#[cfg(feature = "std")]
pub use save::{RestoreError, SaveError};
#[cfg(feature = "sync")]
pub use shared::{Batch, ReadGuard, SharedHeap, WriteGuard};

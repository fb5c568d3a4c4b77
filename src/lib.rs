//! A compacting heap for game engines.

#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![deny(unsafe_code)]
#![warn(unreachable_pub)]

extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// Floor 0: shared words.
mod align;
mod error;
mod fallible;
mod handle;

// Floor 1: bytes and offsets.
#[cfg(feature = "debug")]
pub mod aids;
mod check;
#[allow(unsafe_code)]
mod memory;
mod space;

// Floor 2: choosing moves, and the allocators that never move.
mod defrag;
#[allow(unsafe_code)]
pub mod fixed;

// Floor 3: the heap.
#[allow(unsafe_code)]
mod heap;

// Floor 4: layers on the heap.
#[cfg(feature = "sync")]
mod shared;
#[cfg(feature = "std")]
pub mod trace;

// Floor 5: storage, on a heap or a shared one.
pub mod storage;

pub use check::CheckError;
pub use defrag::{Budget, Goal, Report, Status};
pub use error::{Error, InsertError};
pub use handle::Handle;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use heap::DryHeap as __DryHeap;
pub use heap::{Heap, HeapBuilder, Moved, Span, SpanKind, Stats, Storable};
#[cfg(feature = "sync")]
pub use shared::{Batch, ReadGuard, SharedHeap, WriteGuard};

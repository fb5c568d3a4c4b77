//! The heap: a placement, with types and bytes.
//!
//! The modules that may have `unsafe` code say so where they are declared.
//!
//! Invariants, on which every `unsafe` block in this module rests:
//! 1. **Typed.** A slot whose tag is that of `T` points to an initialised, aligned `T` of the
//!    slot's count. The one exception is a block being filled, which no handle names yet.
//! 2. **Disjoint.** The contents of live blocks do not overlap, and lie in committed memory of the
//!    region. That is the placement's invariant, and only it calls the heap's `Mover`.
//! 3. **Borrowed.** References to contents borrow the heap, and whatever moves or frees takes
//!    `&mut self`. A pinned block is neither moved nor freed, so raw pointers to it stay good. A
//!    layer that sets `BlockLocks` answers for its own references in the same way.
//! 4. **Whole.** Code of the user (`Drop`, `Clone`, iterators, callbacks) runs only while the
//!    placement and the bytes agree, so a panic leaves a usable heap.
//! 5. **Watched.** Whoever may change a block's contents tells the placement first, so a copy in
//!    pieces never completes with a stale piece.

#[allow(unsafe_code)]
mod access;
mod alignment;
mod builder;
#[allow(unsafe_code)]
mod bytes;
mod checks;
mod contents;
#[allow(unsafe_code)]
mod filling;
mod hooks;
#[allow(unsafe_code)]
mod insert;
#[allow(unsafe_code)]
mod lists;
#[allow(unsafe_code)]
mod marks;
mod moving;
mod pin;
mod place;
#[allow(unsafe_code)]
mod raw;
mod registration;
#[allow(unsafe_code)]
mod remove;
mod roots;
#[cfg(feature = "std")]
mod saved;
mod slow_path;
mod snapshot;
mod state;
mod stats;
mod storable;
#[cfg(test)]
mod tests;
mod types;

pub use builder::HeapBuilder;
pub use bytes::Moved;
#[cfg(feature = "std")]
pub(crate) use hooks::Hook;
pub(crate) use place::{Area, Refit};
#[cfg(feature = "sync")]
pub(crate) use raw::RawBlock;
#[cfg(feature = "std")]
pub(crate) use registration::{Form, Name, Origin};
pub use roots::OpenError;
#[cfg(feature = "std")]
pub(crate) use roots::SavedStore;
pub(crate) use roots::{
    Epoch, Reclaimed, Root, StateMut, StoreRegistration, StoreState, StoreType,
};
#[cfg(feature = "std")]
pub(crate) use saved::{Inventory, Restoring, Unsaved};
pub use snapshot::Snapshot;
pub use state::Heap;
pub use stats::{Span, SpanKind, Stats};
pub use storable::Storable;
pub(crate) use storable::sealed::Elements;
#[cfg(feature = "std")]
pub(crate) use types::TypeInfo;
#[cfg(feature = "sync")]
pub(crate) use types::{BYTES, hash_of, is_primitive};

//! What both component stores are built on: blocks of a private type, and the list that owns them.

mod block;
mod directory;
mod entry;
mod epoch_pointer;
mod heap_ref;
mod intrinsics;
#[cfg(feature = "serde")]
mod sequence;
mod snapshot;
mod store;
mod table;

pub(super) use block::{AlignedUnit, BlockKind, LONGEST_BLOCK_BYTES, StoreBlock};
pub(super) use directory::Directory;
pub(super) use entry::DirectoryOn;
pub use heap_ref::{AsHeap, StillHeap};
pub(super) use intrinsics::{CACHED_BYTES, count_ones, count_ones_unchecked, prefetch};
#[cfg(feature = "serde")]
pub(super) use sequence::Sequence;
pub(super) use snapshot::{StoreKind, WordReader};
pub use snapshot::{StoreSnapshot, StoreSnapshotError};
pub(super) use store::{StoreRoot, TypedState};

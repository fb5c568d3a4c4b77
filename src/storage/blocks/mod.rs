//! What both component stores are built on: blocks of a private type, and the list that owns them.

mod block;
mod cached_pointer;
mod directory;
mod entry;
mod heap_ref;
mod processor;
#[cfg(feature = "serde")]
mod sequence;
mod snapshot;
mod store;
mod table;

pub(super) use block::{Block, Contents, Granule, LONGEST_BLOCK_BYTES};
pub(super) use directory::Directory;
pub(super) use entry::Blocks;
pub use heap_ref::{AsHeap, StillHeap};
pub(super) use processor::{CACHED_BYTES, count_ones, count_ones_unchecked, prefetch};
#[cfg(feature = "serde")]
pub(super) use sequence::Sequence;
pub(super) use snapshot::{Reader, StoreKind};
pub use snapshot::{StoreSnapshot, StoreSnapshotError};
pub(super) use store::{State, Store};

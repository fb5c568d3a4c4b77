// The allocators that never move a block: stacks, pools, free lists and a ring. The invariants of their `unsafe`
// code stand at the top of `backing`, and of the file that has each one's state.
#![doc = include_str!("../../docs/fixed-allocators.md")]
#![expect(
    missing_debug_implementations,
    private_bounds,
    reason = "the wrapper's parameters are `pub` only because public aliases name them"
)]

mod aligned;
mod any_order;
mod backing;
mod blocks;
mod checks;
#[cfg(feature = "allocator-api2")]
mod collections;
mod lock;
mod owned;
mod pinned;
mod place;
mod pools;
mod ring;
mod stacks;
mod stamp;
mod stats;
mod wrapper;
mod zeroing;

pub use aligned::{align_address, align_pointer, alloc_aligned, free_aligned};
pub use any_order::{FreeList, SmallObjects};
pub use owned::{Owned, Owner};
pub use pinned::{GlobalRegion, PinnedRegion};
pub(crate) use pinned::{PinnedCore, PinnedState};
pub use place::Fit;
pub use pools::{Lease, ObjectPool, Pool, RawPool, WhenEmpty};
pub use ring::{Consumer, Producer, Ring};
pub use stacks::{DoubleBuffered, DoubleStack, Frame, Marker, Scope, Stack, StackEnd, Ticket};
pub(crate) use stamp::Stamp;
pub use stats::Stats;
// Rustdoc lists the methods of an alias only if the type behind it has a page.
#[cfg(doc)]
pub use wrapper::Fixed;

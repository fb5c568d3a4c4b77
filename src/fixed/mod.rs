#![doc = include_str!("../../docs/fixed-allocators.md")]

mod aligned;
mod any_order;
mod backing;
mod blocks;
mod bytes;
#[cfg(feature = "allocator-api2")]
mod collections;
mod family;
mod lock;
mod owned;
mod pinned;
mod place;
mod pools;
mod ring;
mod stacks;
mod stamp;
mod stats;
#[cfg(feature = "debug")]
mod watch;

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

//! Allocators that never move a block.

mod any_order;
mod backing;
mod lock;
mod pinned;
mod place;
mod stats;
#[cfg(feature = "debug")]
mod watch;

#[allow(unused_imports)]
pub(crate) use pinned::PinnedCore;
pub use place::Fit;
pub use stats::Stats;

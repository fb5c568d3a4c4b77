//! The region for data that a third party points into.

mod c_calls;
mod global;
mod region;
mod unlocked;

pub use global::GlobalRegion;
pub use region::PinnedRegion;
pub(crate) use unlocked::PinnedCore;

//! Takes a whole heap out as bytes and puts it back, for saving and for rollback.

#[allow(unsafe_code)]
mod image;
#[cfg(feature = "std")]
mod restoring;
mod rollback;
#[cfg(feature = "std")]
mod saving;

#[cfg(feature = "std")]
pub(crate) use restoring::Restoring;
pub use rollback::Snapshot;
#[cfg(feature = "std")]
pub(crate) use saving::{Inventory, Unsaved};

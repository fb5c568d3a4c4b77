//! The roots of the component stores. A store's *state*, which is its list of blocks, belongs to its
//! heap, so that whatever copies, saves or clears the heap covers every store.
//!
//! The heap's [`StoreTable`] has one record for each store, and the store itself is only a [`Root`]
//! that names that record.
//!
//! Invariants:
//! - **Owned.** A block is in the state of at most one record, and a record has at most one root.
//! - **Live.** Each block of a state is live. No user can name its type to free it, and whatever frees
//!   blocks of every type empties or replaces the states first.
//! - **Borrowed.** A state is read only while its heap is borrowed, and changed only while that is
//!   borrowed exclusively.

mod epoch;
#[allow(unsafe_code)]
mod image;
#[allow(unsafe_code)]
mod record;
#[allow(unsafe_code)]
mod root;
#[cfg(feature = "std")]
mod saved;
#[allow(unsafe_code)]
mod table;

pub(crate) use epoch::Epoch;
pub(super) use image::StoresImage;
pub(crate) use record::{StoreRegistration, StoreState, StoreType};
pub use root::OpenError;
pub(crate) use root::{Reclaimed, Root, StateMut};
#[cfg(feature = "std")]
pub(crate) use saved::SavedStore;
pub(super) use table::StoreTable;

//! The heap's side of a saved file: its blocks as named bytes, and back. `save/` has the format.

#[allow(unsafe_code)]
mod inventory;
#[allow(unsafe_code)]
mod restoring;

pub(crate) use inventory::{Inventory, Unsaved};
pub(crate) use restoring::Restoring;

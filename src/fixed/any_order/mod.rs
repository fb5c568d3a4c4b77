//! The allocators that free in any order: a [`Strategy`](super::place::Strategy) behind a cell or a lock.

mod counted;
mod free_list;
mod methods;
mod small_objects;

pub(super) use counted::{Counted, Exclusive};
pub use free_list::FreeList;
pub(super) use methods::{AnyOrder, Lockable};
pub use small_objects::SmallObjects;

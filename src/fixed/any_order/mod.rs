//! The allocators that free in any order.

mod allocator;
mod exclusive;
mod free_list;
mod methods;
mod small_objects;

pub(super) use allocator::{AnyOrder, AnyOrderState, unlock};
pub(super) use exclusive::Exclusive;
pub use free_list::FreeList;
pub(super) use methods::any_order_methods;
pub use small_objects::SmallObjects;

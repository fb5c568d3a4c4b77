//! The allocators whose blocks are all alike.

mod array;
mod objects;
mod pool_core;
mod raw;
mod typed;

pub use objects::{Lease, ObjectPool, WhenEmpty};
pub use raw::RawPool;
pub use typed::Pool;

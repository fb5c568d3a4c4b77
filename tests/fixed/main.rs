//! The allocators that never move.

mod advice;
#[cfg(feature = "debug")]
mod aids;
mod aliases;
mod any_order;
#[cfg(feature = "allocator-api2")]
mod collections;
#[path = "../common/mod.rs"]
mod common;
mod conformance;
#[cfg(feature = "allocator-api2")]
mod containers;
mod members;
mod newest_block;
mod pools;
mod ring;
mod stacks;
#[cfg(feature = "allocator-api2")]
mod zeroing;

//! The allocators that never move.

mod common;

mod fixed {
    mod aliases;
    mod any_order;
    #[cfg(feature = "allocator-api2")]
    mod collections;
    mod conformance;
    #[cfg(feature = "allocator-api2")]
    mod containers;
    #[cfg(feature = "debug")]
    mod debug_checks;
    mod members;
    mod newest_block;
    mod pools;
    mod recipes;
    mod ring;
    mod stacks;
    #[cfg(feature = "allocator-api2")]
    mod zeroing;
}

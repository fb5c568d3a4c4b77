//! The two allocators that a workload can run in: a heap with real bytes, and offsets alone.

pub mod heap;
pub mod interface;
pub mod offsets;

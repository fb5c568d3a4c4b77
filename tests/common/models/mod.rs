//! Simple models that a heap is run beside.

pub mod heap;
pub mod heap_calls;
pub mod progress;
pub mod subject;

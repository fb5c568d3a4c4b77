//! `OffsetHeap`, against a byte vector that stands for a GPU buffer.

mod advice;
mod buffer;
mod calls;
mod frames;
mod model;
mod moving;
#[cfg(feature = "std")]
mod sameness;

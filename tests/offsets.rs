//! `OffsetHeap`, against a byte vector that stands for a GPU buffer.

mod common;

mod offsets {
    mod buffer;
    mod calls;
    mod frames;
    mod model;
    mod moving;
    mod recipes;
    #[cfg(feature = "std")]
    mod sameness;
}

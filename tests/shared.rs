//! The heap that threads share.

#![cfg(feature = "sync")]

mod common;

mod shared {
    mod calls;
    mod pieces;
    mod rollback;
    mod small_blocks;
}

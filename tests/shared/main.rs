//! The heap that threads share.

#![cfg(feature = "sync")]

#[path = "../common/mod.rs"]
mod common;

mod calls;
mod pieces;
mod rollback;
mod small_blocks;

//! The layers on the heap: assets, the shared heap, and the errors of each.

#![cfg(feature = "sync")]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/seeded.rs"]
mod seeded;

mod assets;
mod errors;
mod migrating;
mod shared;

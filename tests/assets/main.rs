//! The asset cache: its loads, what it evicts and moves for them, and its limit.

#![cfg(feature = "sync")]

#[path = "../../examples/workloads/asset_requests.rs"]
mod asset_requests;
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/seeded.rs"]
mod seeded;

mod accounts;
mod advice;
mod flights;
mod kit;
mod memory;
mod open_loads;
mod parts;
mod room;
mod streams;
mod threads;
mod unloading;
mod versions;
mod writing;

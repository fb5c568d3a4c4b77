//! The asset cache: its loads, what it evicts and moves for them, and its limit.

#![cfg(feature = "sync")]

#[path = "../common/mod.rs"]
mod common;

mod accounts;
mod advice;
mod errors;
mod flights;
mod kit;
mod memory;
mod model;
mod open_loads;
mod parts;
mod room;
mod streams;
mod threads;
mod unloading;
mod versions;
mod writing;

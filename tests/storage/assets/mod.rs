//! The asset cache: its loads, what it evicts and moves for them, and its limit.

#![cfg(feature = "sync")]

mod accounts;
mod errors;
mod limit;
mod model;
mod open_loads;
mod parts;
mod recipes;
mod room;
mod single_flight;
mod streams;
mod support;
mod threads;
mod unloading;
mod versions;
mod writing;

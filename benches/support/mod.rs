//! What the benchmarks share.

#![allow(dead_code, reason = "each benchmark uses a part")]

pub mod callgrind;
pub mod choice;
pub mod churn;
pub mod compare;
pub mod peers;
pub mod workloads;

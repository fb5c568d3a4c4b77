//! The one place at which the debugging aids attach to a heap.
//!
//! Both sides have the same calls. Those of `off` are empty, and compile to nothing.

#[cfg(not(feature = "debug"))]
mod off;
#[cfg(feature = "debug")]
mod on;

#[cfg(not(feature = "debug"))]
pub(super) use off::{Choice, HeapAids, Lines, Stopwatch};
#[cfg(feature = "debug")]
pub(super) use on::{Choice, HeapAids, Lines, Stopwatch};

//! The debug checks of the fixed allocators: red zones, fill and a ledger of the blocks.
//!
//! Both sides have the same calls. No `BackingChecks` of `off` can exist, so its calls compile to nothing.

#![forbid(unsafe_code)]

#[cfg(not(feature = "debug"))]
mod off;
#[cfg(feature = "debug")]
mod on;

#[cfg(not(feature = "debug"))]
pub(super) use off::BackingChecks;
#[cfg(feature = "debug")]
pub(super) use on::BackingChecks;

//! A heap's debug checks, which its hooks call.
//!
//! Both sides have the same calls. Those of `off` are empty, and compile to nothing.

#[cfg(not(feature = "debug"))]
mod off;
#[cfg(feature = "debug")]
mod on;
#[cfg(feature = "debug")]
mod reports;

#[cfg(not(feature = "debug"))]
pub(super) use off::*;
#[cfg(feature = "debug")]
pub(super) use on::*;

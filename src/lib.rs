//! A compacting heap for game engines.

#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![deny(unsafe_code)]
#![allow(dead_code)]

extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// Floor 0: shared words.
mod align;
mod error;

// Floor 1: bytes and offsets.
#[cfg(feature = "debug")]
pub mod aids;
#[allow(unsafe_code)]
mod memory;

pub use error::{Error, InsertError};

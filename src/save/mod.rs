//! Saved heaps, in the format that `docs/save-format.md` describes.

#![forbid(unsafe_code)]

mod buffered;
mod checksum;
mod directory;
mod error;
mod format;
mod restore;
mod words;
mod write;

pub use error::{RestoreError, SaveError};

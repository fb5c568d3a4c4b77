// Records a heap's calls as text, and reads that back one line at a time.
#![doc = include_str!("../../docs/trace-format.md")]

mod columns;
mod decoding;
mod error;
mod fields;
mod format;
mod id;
mod limits;
mod lines;
mod offsets;
mod reader;
mod recording;
mod syntax;

use crate::heap::Heap;

pub use error::ReadError;
pub use format::{MAX_LINE_LEN, MAX_LIVE_BLOCKS};
pub use reader::{Op, Reader};
pub use recording::Recording;

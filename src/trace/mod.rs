#![doc = include_str!("../../docs/trace-format.md")]

mod error;
mod lines;
mod reader;
mod recording;
mod syntax;

pub use error::ReadError;
pub use reader::{Op, Reader};
pub use recording::Recording;

/// The longest line of a trace: 65,536 bytes, or as many code units of UTF-16.
pub const MAX_LINE_LEN: usize = 1 << 16;

/// The most blocks of a trace that can be live at once: 2²⁴.
pub const MAX_LIVE_BLOCKS: usize = 1 << 24;

/// The format that is written, and the newest that is read.
const VERSION: u64 = 1;

/// The comment that states the version, which follows it.
const HEADER: &str = "# reloc-heap trace version ";

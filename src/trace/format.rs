//! The constants of the format, which reading and recording share.

/// The longest line of a trace: 65,536 characters, of which one past U+FFFF counts twice. A line that is
/// not Unicode may have as many bytes.
pub const MAX_LINE_LEN: usize = 1 << 16;

/// The most blocks of a trace that can be live at once: 2²⁴.
pub const MAX_LIVE_BLOCKS: usize = 1 << 24;

/// The format that is written, and the newest that is read.
pub(super) const VERSION: u64 = 1;

/// The comment that states the version, which follows it.
pub(super) const HEADER: &str = "# reloc-heap trace version ";

/// The alignment of a block whose line gives none.
pub(super) const DEFAULT_ALIGN: usize = 16;

//! The largest size and alignment of a block, which depend on the kind of heap that was recorded.
//!
//! The command compiles this file too, so it uses nothing else of the crate but `Heap`.

use core::alloc::Layout;

use super::Heap;

#[derive(Clone, Copy, Debug)]
pub(super) struct BlockLimits {
    pub(super) size: u64,
    pub(super) align: u64,
}

impl BlockLimits {
    pub(super) const HEAP: Self = Self {
        size: Heap::MAX_CAPACITY as u64,
        align: Heap::MAX_ALIGN as u64,
    };

    /// All that an `OffsetHeap` of any granule takes, as far as a [`Layout`] can hold it.
    pub(super) const OFFSET_HEAP: Self = match usize::BITS {
        64.. => Self {
            size: (1 << 48) - 1,
            align: 1 << 60,
        },
        _ => Self {
            size: Self::HEAP.size,
            align: 1 << 30,
        },
    };

    pub(super) fn size(self, size: u64) -> Option<usize> {
        (size <= self.size).then_some(size as usize)
    }

    pub(super) fn layout(self, size: usize, align: u64) -> Option<Layout> {
        let align = (align <= self.align).then_some(align as usize)?;
        Layout::from_size_align(size, align).ok()
    }
}

/// The words and numbers after `# offset heap: granule`, if `line` is that comment. A spreadsheet
/// may have cut it into cells, or a web page made its spaces no-break ones, so what stands between
/// them does not count.
pub(super) fn offset_heap_settings(line: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let start = line
        .iter()
        .position(|&byte| byte != b'"' && !byte.is_ascii_whitespace())?;
    let comment = line[start..].strip_prefix(b"#")?;
    let words = comment.split(|byte| b" \t,;:\"".contains(byte) || !byte.is_ascii());
    let mut words = words.filter(|word| !word.is_empty());
    let is_next = |own: &&str| {
        words
            .next()
            .is_some_and(|word| word.eq_ignore_ascii_case(own.as_bytes()))
    };
    ["offset", "heap", "granule"]
        .iter()
        .all(is_next)
        .then_some(words)
}

//! Alignment arithmetic. Nothing here wraps: a result that does not fit is `None`.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::ops::Range;

/// The last multiple of `align`, a power of two, at or below `value`.
#[inline]
pub(crate) const fn align_down(value: usize, align: usize) -> usize {
    debug_assert!(align.is_power_of_two());
    value & !(align - 1)
}

/// The distance from `value` up to the next multiple of `align`, a power of two.
#[inline]
pub(crate) const fn padding_for(value: usize, align: usize) -> usize {
    debug_assert!(align.is_power_of_two());
    value.wrapping_neg() & (align - 1)
}

/// The part of `range` between its first and last multiple of `align`. It may be empty.
pub(crate) fn trim(range: Range<usize>, align: usize) -> Range<usize> {
    let end = align_down(range.end, align);
    range
        .start
        .checked_next_multiple_of(align)
        .map_or(end, |start| start.min(end))..end
}

/// The lowest aligned start for `layout` in `free`, which does not begin at zero.
#[inline]
pub(crate) fn fit_low(free: Range<usize>, layout: Layout) -> Option<usize> {
    // Rounding the byte before the start cannot overflow, which leaves one carry to test.
    let before = (free.start - 1) | (layout.align() - 1);
    let end = before.checked_add(layout.size() + 1)?;
    (end <= free.end).then(|| before + 1)
}

/// The highest aligned start for `layout` in `free`.
#[inline]
pub(crate) fn fit_high(free: Range<usize>, layout: Layout) -> Option<usize> {
    let start = align_down(free.end.checked_sub(layout.size())?, layout.align());
    (start >= free.start).then_some(start)
}

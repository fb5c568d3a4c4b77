//! Alignment arithmetic. Nothing here wraps: a result that does not fit is `None`.

#![forbid(unsafe_code)]

/// The first multiple of `align`, a power of two, at or above `value`.
#[inline]
pub(crate) const fn align_up(value: usize, align: usize) -> Option<usize> {
    value.checked_add(padding_for(value, align))
}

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

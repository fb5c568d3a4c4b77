//! The bytes under a fixed allocator, reached by address.
//!
//! Allocators compute with addresses. Only this file turns an address into a pointer, always from
//! the region's own, so a pointer that a caller hands back lends nothing but its address.

use core::ops::Range;
use core::ptr::NonNull;

use crate::memory::Region;

/// A place in memory, without the right to touch it. Zero is never in a region.
pub(super) type Address = usize;

/// The end of a list of addresses.
pub(super) const NONE: Address = 0;

pub(super) struct FixedBytes<'buf>(pub(super) Region<'buf>);

impl FixedBytes<'_> {
    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn range(&self) -> Range<Address> {
        let start = self.0.base().addr().get();
        start..start + self.capacity()
    }

    /// # Safety
    /// `address` is in the region or at its end.
    #[inline]
    pub(super) unsafe fn pointer(&self, address: Address) -> NonNull<u8> {
        debug_assert!(self.range().start <= address && address <= self.range().end);
        // SAFETY: no address of a region is zero.
        unsafe { NonNull::new_unchecked(self.0.base().as_ptr().with_addr(address)) }
    }

    /// What is known to be zero, given that nothing in `never_written` was ever written.
    #[inline]
    pub(super) fn untouched(&self, never_written: Range<Address>) -> Untouched {
        match self.0.starts_zeroed() {
            true => Untouched(never_written),
            false => Untouched::NOTHING,
        }
    }

    /// Makes AddressSanitizer report any access to these bytes. Free otherwise.
    #[inline]
    pub(super) fn poison(&self, start: Address, len: usize) {
        if let Ok(start) = start.try_into() {
            self.0.poison(self.0.base().with_addr(start), len);
        }
    }

    /// Undoes [`poison`](Self::poison).
    #[inline]
    pub(super) fn unpoison(&self, start: Address, len: usize) {
        if let Ok(start) = start.try_into() {
            self.0.unpoison(self.0.base().with_addr(start), len);
        }
    }

    /// Runs `access` on bytes that are poisoned for everyone else.
    ///
    /// # Safety
    /// The `len` bytes from `start` are in the region.
    #[inline]
    pub(super) unsafe fn behind_poison<R>(
        &self,
        start: Address,
        len: usize,
        access: impl FnOnce(NonNull<u8>) -> R,
    ) -> R {
        debug_assert!(start + len <= self.range().end);
        // SAFETY: the caller's promise.
        let start = unsafe { self.pointer(start) };
        self.0.behind_poison(start, len, || access(start))
    }
}

/// Addresses that still hold the system's zeroes. Zeroing them again would make them resident.
pub(super) struct Untouched(Range<Address>);

impl Untouched {
    pub(super) const NOTHING: Self = Self(0..0);

    /// Fewer bytes than this are simply written, since skipping them could not spare a page.
    pub(super) const WORTH_SKIPPING: usize = 4096;

    /// What stays untouched once the bytes below `address` may have been written.
    pub(super) fn above(self, address: Address) -> Self {
        Self(self.0.start.max(address)..self.0.end)
    }

    /// Leaves zeroes in the `len` bytes from `start`.
    ///
    /// # Safety
    /// The caller may write those bytes, and none was written since `self` was made.
    #[inline]
    pub(super) unsafe fn zero(self, start: NonNull<u8>, len: usize) {
        if len < Self::WORTH_SKIPPING {
            // SAFETY: the caller's promise.
            return unsafe { start.write_bytes(0, len) };
        }
        let offset_of = |address: Address| address.saturating_sub(start.addr().get()).min(len);
        let skip_from = offset_of(self.0.start);
        let skip_to = offset_of(self.0.end).max(skip_from);
        // SAFETY: both parts lie in the caller's bytes.
        unsafe {
            start.write_bytes(0, skip_from);
            start.add(skip_to).write_bytes(0, len - skip_to);
        }
    }
}

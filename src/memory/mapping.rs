//! Every call to the system's virtual memory.

use core::ptr::NonNull;

use memmap2::{MmapOptions, MmapRaw};

use super::SMALLEST_PAGE;
use crate::align::padding_for;

/// Private, zeroed address space.
pub(super) struct Mapping(MmapRaw);

impl Mapping {
    /// Maps `len` bytes at a multiple of `align`, and returns where they start.
    pub(super) fn new(len: usize, align: usize) -> Option<(Self, NonNull<u8>)> {
        let slack = align.saturating_sub(SMALLEST_PAGE);
        // Past this, memmap2 would call the global allocator for its error.
        let mapped = isize::try_from(len.checked_add(slack)?).ok()?;
        // Without `no_reserve_swap`, Linux refuses a mapping larger than its RAM and swap.
        let map = MmapOptions::new()
            .len(mapped.cast_unsigned())
            .no_reserve_swap()
            .map_anon();
        let map = MmapRaw::from(map.ok()?);
        let first = map.as_mut_ptr();
        let start = NonNull::new(first.wrapping_add(padding_for(first.addr(), align)))?;
        Some((Self(map), start))
    }

    pub(super) fn advise_huge_pages(&self) {
        // A kernel without transparent huge pages refuses, and small pages serve as well.
        #[cfg(target_os = "linux")]
        let _ = self.0.advise(memmap2::Advice::HugePage);
    }

    /// Gives back the whole pages among the `len` bytes from `start`, and returns their size.
    ///
    /// # Safety
    /// The bytes are inside the mapping, and nobody needs their contents.
    #[cfg(unix)]
    pub(super) unsafe fn release(&self, start: NonNull<u8>, len: usize) -> usize {
        // `madvise` rounds outwards to pages, so round inwards first, to the real page size.
        let page = page_size();
        let skipped = padding_for(start.addr().get(), page);
        let whole = crate::align::align_down(len.saturating_sub(skipped), page);
        if whole == 0 {
            return 0;
        }
        let offset = start.addr().get() + skipped - self.0.as_ptr().addr();
        let advice = memmap2::UncheckedAdvice::DontNeed;
        // SAFETY: these pages lie inside the bytes that the caller gave up.
        let outcome = unsafe { self.0.unchecked_advise_range(advice, offset, whole) };
        outcome.map_or(0, |()| whole)
    }

    /// This system offers no way to give pages back.
    #[cfg(not(unix))]
    pub(super) unsafe fn release(&self, _start: NonNull<u8>, _len: usize) -> usize {
        0
    }
}

#[cfg(unix)]
fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions, and POSIX requires it to know the page size.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

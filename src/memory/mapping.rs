//! One reservation of address space, with as few calls to the system as each job allows.
//!
//! Invariants:
//! - The `len` bytes from `start` are whole pages, reserved until the mapping is dropped.
//! - Every page below `open_below` is usable.
//! - No call to the system touches a page that may be `lost`, unless it was in use all along.

use core::ops::Range;
use core::ptr::NonNull;

use super::system;
use crate::align::align_down;

/// Where an open page costs nothing until it is touched, pages are opened this many bytes at a
/// time. That spares calls, and keeps the kernel's list of mappings short.
const OPEN_STEP: usize = 4 << 20;
/// There, this much may stay open without being used. A mapping no longer is opened whole.
const OPEN_SLACK: usize = 8 * OPEN_STEP;

/// Private address space, whose pages read as zero until they are written.
pub(super) struct Mapping {
    start: NonNull<u8>,
    len: usize,
    page: usize,
    open_below: usize,
    /// What the system gave, which begins below `start` if that had to be aligned.
    whole: NonNull<[u8]>,
    /// Covers the pages that the system failed to replace. POSIX lets those be unmapped, so by now
    /// they may belong to someone else.
    lost: Option<Range<usize>>,
}

impl Mapping {
    /// Reserves at least `len` bytes, of which none is usable yet.
    pub(super) fn reserve(len: usize) -> Option<Self> {
        Self::reserve_aligned(len, 0, 1)
    }

    /// The same, with the byte at `offset`, which starts a page, at a multiple of `align`.
    pub(super) fn reserve_aligned(len: usize, offset: usize, align: usize) -> Option<Self> {
        let page = system::page_bytes();
        let len = len.checked_next_multiple_of(page)?;
        let whole_len = len.checked_add(align.saturating_sub(page))?;
        isize::try_from(whole_len).ok()?;
        let whole = system::reserve(whole_len)?;
        let address = whole.addr().get() + offset;
        Some(Self {
            // SAFETY: both are multiples of a page, so the padding is at most `align - page`.
            start: unsafe { whole.add(address.next_multiple_of(align) - address) },
            len,
            page,
            open_below: 0,
            whole: NonNull::slice_from_raw_parts(whole, whole_len),
            lost: None,
        })
    }

    /// For an owner who counts pages. A system that makes huge pages unasked would fill in what was
    /// never committed, and what was released.
    pub(super) fn with_small_pages(self) -> Self {
        self.advise_page_size(0..self.len, false);
        self
    }

    pub(super) const fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub(super) const fn len(&self) -> usize {
        self.len
    }

    pub(super) const fn page_bytes(&self) -> usize {
        self.page
    }

    /// Every page from here up that is in use was opened apart from the rest.
    pub(super) const fn open_below(&self) -> usize {
        self.open_below
    }

    /// The address of `pages`, which must be whole pages of this mapping.
    fn address_of(&self, pages: &Range<usize>) -> NonNull<u8> {
        assert!(pages.start < pages.end && pages.end <= self.len);
        assert!((pages.start | pages.end) & (self.page - 1) == 0);
        // SAFETY: the offset is inside the reservation.
        unsafe { self.start.add(pages.start) }
    }

    /// Makes `pages` usable. Returns whether the system agreed.
    #[must_use]
    pub(super) fn open(&mut self, pages: Range<usize>) -> bool {
        if pages.end <= self.open_below {
            return true;
        }
        let ample = if self.len <= OPEN_SLACK {
            0..self.len
        } else {
            align_down(pages.start, OPEN_STEP)..pages.end.next_multiple_of(OPEN_STEP).min(self.len)
        };
        // Close to a limit, the system may still grant just what is needed.
        (!system::RELEASE_CLOSES && self.open_exactly(ample)) || self.open_exactly(pages)
    }

    /// Like [`open`](Self::open), but opens no page ahead.
    #[must_use]
    pub(super) fn open_exactly(&mut self, pages: Range<usize>) -> bool {
        if pages.end <= self.open_below {
            return true;
        }
        let closed = pages.start.max(self.open_below)..pages.end;
        if (self.lost.as_ref())
            .is_some_and(|lost| lost.start < closed.end && closed.start < lost.end)
        {
            return false;
        }
        // SAFETY: these are whole pages of the reservation.
        let opened = unsafe { system::open(self.address_of(&closed), closed.len()) };
        if opened && closed.start == self.open_below {
            self.open_below = closed.end;
        }
        opened
    }

    /// Frees the memory behind `pages`, which must be opened before their next use. Returns whether
    /// they are gone; the system keeps pages that are locked.
    ///
    /// # Safety
    /// Nobody needs their contents.
    #[must_use]
    pub(super) unsafe fn release(&mut self, pages: Range<usize>) -> bool {
        if system::RELEASE_CLOSES {
            self.open_below = self.open_below.min(pages.start);
        }
        // SAFETY: these are whole pages of the reservation, and the caller's promise.
        let is_released = unsafe { system::release(self.address_of(&pages), pages.len()) };
        if !is_released && system::RELEASE_REPLACES {
            self.lose(pages);
        }
        is_released || system::RELEASE_REPLACES
    }

    /// Lets the system take the memory behind open `pages`, which stay usable throughout.
    ///
    /// # Safety
    /// Until a page is next written, it may turn to zeroes at any moment.
    #[cfg(feature = "sync")]
    pub(super) unsafe fn reset(&self, pages: Range<usize>) {
        // SAFETY: these are whole pages of the reservation, and the caller's promise.
        unsafe { system::reset(self.address_of(&pages), pages.len()) };
    }

    fn lose(&mut self, pages: Range<usize>) {
        self.open_below = self.open_below.min(pages.start);
        let earlier = self.lost.take().unwrap_or(pages.clone());
        self.lost = Some(earlier.start.min(pages.start)..earlier.end.max(pages.end));
    }

    /// Closes the pages that are open far above `used`. Strict overcommit and `ulimit -d` count
    /// open pages, even released ones.
    ///
    /// # Safety
    /// No page from `used` up to [`open_below`](Self::open_below) is in use.
    pub(super) unsafe fn close_above(&mut self, used: usize) {
        if self.open_below.saturating_sub(used) <= OPEN_SLACK {
            return;
        }
        let unused = used.next_multiple_of(OPEN_STEP) + OPEN_STEP..self.open_below;
        self.open_below = unused.start;
        // SAFETY: these are whole pages of the reservation, and the caller's promise.
        if unsafe { system::close(self.address_of(&unused), unused.len()) } {
            // To close is to map anew, which forgets the advice.
            self.advise_page_size(unused, false);
        } else {
            self.lose(unused);
        }
    }

    /// Backs open `pages` with memory in one call, which is cheaper than a fault for each.
    /// Returns whether the system did.
    pub(super) fn populate(&self, pages: Range<usize>) -> bool {
        // SAFETY: these are whole pages of the reservation.
        unsafe { system::populate(self.address_of(&pages), pages.len()) }
    }

    /// Asks for huge pages or small ones. Returns whether the system has the choice.
    pub(super) fn advise_page_size(&self, pages: Range<usize>, huge: bool) -> bool {
        // SAFETY: these are whole pages of the reservation.
        unsafe { system::advise_page_size(self.address_of(&pages), pages.len(), huge) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.lost.is_none() {
            // SAFETY: this is the whole reservation, and its owner is done with it.
            unsafe { system::unreserve(self.whole.cast(), self.whole.len()) };
        }
    }
}

#[cfg(all(test, unix, feature = "std"))]
mod tests {
    use super::*;

    #[test]
    fn pages_that_the_system_failed_to_replace_are_never_opened_again() {
        let mut mapping = Mapping::reserve(4 * OPEN_SLACK).unwrap();
        assert!(mapping.open(0..2 * OPEN_SLACK));
        system::FAILS_TO_REPLACE.set(true);
        // SAFETY: no page is in use.
        unsafe { mapping.close_above(0) };
        system::FAILS_TO_REPLACE.set(false);

        let page = mapping.page_bytes();
        let opens = [0, OPEN_STEP, 2 * OPEN_SLACK - page, 2 * OPEN_SLACK];
        let opens = opens.map(|start| mapping.open(start..start + page));
        assert_eq!(opens, [true, false, false, true]);
    }
}

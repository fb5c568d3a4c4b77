//! A mapping that knows which of its pages are committed.
//!
//! Invariants:
//! - The mapping starts with the words of `committed`, which are open and used by nothing else.
//!   The owner's pages start at the offset `base`, above them.
//! - A page in `committed` is open. Any other is unused, and reads as zero once it is opened.
//! - Every page below `first_missing` is committed, and none from `end` up.

use core::ops::{Deref, DerefMut, Range};
use core::ptr::NonNull;

use super::mapping::Mapping;
use super::page_set::{PageSet, words_for};
use super::system;

/// Offsets that come in count bytes from [`base`](Self::base). Inside, ranges are page numbers.
pub(super) struct Pages {
    mapping: Mapping,
    base: usize,
    count: usize,
    /// The logarithm of the page size.
    shift: u32,
    committed: PageSet<Words>,
    first_missing: usize,
    end: usize,
    /// The pages in a huge page, if the owner asked for them and the system has them.
    huge: Option<usize>,
}

struct Words(NonNull<[u64]>);

impl Deref for Words {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        // SAFETY: the words are open, initialised and ours alone, as long as the mapping lives.
        unsafe { self.0.as_ref() }
    }
}

impl DerefMut for Words {
    fn deref_mut(&mut self) -> &mut [u64] {
        // SAFETY: as above.
        unsafe { self.0.as_mut() }
    }
}

impl Pages {
    /// Reserves `len` bytes, more than zero, at a multiple of `align`.
    pub(super) fn reserve(len: usize, align: usize) -> Option<Self> {
        let page = system::page_bytes();
        let count = len.div_ceil(page);
        let words = words_for(count);
        let base = (words * size_of::<u64>()).next_multiple_of(page);
        let mut mapping =
            Mapping::reserve_aligned(len.checked_add(base)?, base, align)?.with_small_pages();
        let words = Words(NonNull::slice_from_raw_parts(mapping.start().cast(), words));
        mapping.open(0..base).then_some(Self {
            mapping,
            base,
            count,
            shift: page.ilog2(),
            committed: PageSet::new(words),
            first_missing: 0,
            end: 0,
            huge: None,
        })
    }

    pub(super) fn base(&self) -> NonNull<u8> {
        // SAFETY: the owner's pages are inside the mapping.
        unsafe { self.mapping.start().add(self.base) }
    }

    pub(super) const fn committed_bytes(&self) -> usize {
        self.committed.len() << self.shift
    }

    /// The offset of the first page that is not committed.
    pub(super) const fn committed_below(&self) -> usize {
        self.first_missing << self.shift
    }

    /// The first run of committed pages from the offset `from`, which starts a page.
    pub(super) fn committed_run(&self, from: usize) -> Option<Range<usize>> {
        let start = self
            .committed
            .first((from >> self.shift).min(self.end)..self.end, true)?;
        let end = self.committed.first(start..self.end, false);
        Some(start << self.shift..end.unwrap_or(self.end) << self.shift)
    }

    fn in_mapping(&self, pages: &Range<usize>) -> Range<usize> {
        self.base + (pages.start << self.shift)..self.base + (pages.end << self.shift)
    }

    /// The pages that hold any of `bytes`.
    fn around(&self, bytes: Range<usize>) -> Range<usize> {
        let end = (bytes.end + (self.mapping.page_bytes() - 1)) >> self.shift;
        bytes.start >> self.shift..end
    }

    /// Commits the pages that hold any of `bytes`. Returns whether the system agreed; if not,
    /// nothing has changed.
    #[must_use]
    pub(super) fn commit(&mut self, bytes: Range<usize>) -> bool {
        let pages = self.around(bytes);
        let Some(first) = self.committed.first(pages.clone(), false) else {
            return true;
        };
        let missing = first..pages.end;
        (self.huge.is_some() && self.commit_huge(missing.clone())) || self.commit_pages(missing)
    }

    fn commit_pages(&mut self, pages: Range<usize>) -> bool {
        if !self.mapping.open(self.in_mapping(&pages)) {
            return false;
        }
        self.committed.set(pages.clone(), true);
        self.end = self.end.max(pages.end);
        if pages.contains(&self.first_missing) {
            let missing = self.committed.first(pages.end..self.end, false);
            self.first_missing = missing.unwrap_or(self.end);
        }
        true
    }

    /// Backs the committed pages that hold `bytes` with memory. Returns whether the system did.
    pub(super) fn populate(&self, bytes: Range<usize>) -> bool {
        self.mapping.populate(self.in_mapping(&self.around(bytes)))
    }

    /// Releases committed pages that lie wholly in `bytes`, from the highest down, up to
    /// `at_most` bytes. Returns their size.
    ///
    /// # Safety
    /// Nobody needs the contents of `bytes`.
    pub(super) unsafe fn release(&mut self, bytes: Range<usize>, at_most: usize) -> usize {
        let lowest = self.around(0..bytes.start).end;
        let mut end = (bytes.end >> self.shift).min(self.end);
        let (allowed, mut released) = (at_most >> self.shift, 0);
        while released < allowed
            && let Some(last) = self.committed.last(lowest..end, true)
        {
            let bottom = lowest.max((last + 1).saturating_sub(allowed - released));
            let gap = self.committed.last(bottom..last, false);
            let run = gap.map_or(bottom, |gap| gap + 1)..last + 1;
            self.split_huge_pages(&run);
            // SAFETY: the caller's promise.
            if !unsafe { self.mapping.release(self.in_mapping(&run)) } {
                break;
            }
            self.committed.set(run.clone(), false);
            self.first_missing = self.first_missing.min(run.start);
            released += run.len();
            end = run.start;
        }
        if released > 0 {
            self.end = self.end_below(self.end);
            let open = self.mapping.open_below().saturating_sub(self.base) >> self.shift;
            let used = self.in_mapping(&(0..self.end_below(open.min(self.end))));
            // SAFETY: no page from there up to `open` is committed.
            unsafe { self.mapping.close_above(used.end) };
        }
        released << self.shift
    }

    /// One past the highest committed page below `limit`.
    fn end_below(&self, limit: usize) -> usize {
        (self.committed.last(0..limit, true)).map_or(0, |last| last + 1)
    }
}

/// Linux fills the whole of a huge page when one byte is touched, and in the background also where
/// a single small page is left. So only a huge page that is wholly committed is asked for.
impl Pages {
    pub(super) fn use_huge_pages(&mut self) {
        let all = self.in_mapping(&(0..self.count));
        if self.mapping.advise_page_size(all, false) {
            // A huge page stands for one page of eight-byte table entries.
            self.huge = Some(self.mapping.page_bytes() / 8);
        }
    }

    /// The pages that share a huge page with `page`.
    fn huge_page_of(&self, page: usize) -> Range<usize> {
        let len = self.huge.unwrap_or(1);
        let into = ((self.base().addr().get() >> self.shift) + page) % len;
        page.saturating_sub(into)..(page + len - into).min(self.count)
    }

    /// Commits `pages`, and the rest of an unused huge page at either end. One that was partly
    /// released gets no more than is asked for.
    fn commit_huge(&mut self, pages: Range<usize>) -> bool {
        let (low, high) = (
            self.huge_page_of(pages.start),
            self.huge_page_of(pages.end - 1),
        );
        let none = |this: &Self, huge: &Range<usize>, present| {
            this.committed.first(huge.clone(), present).is_none()
        };
        let start = if none(self, &low, true) { &low } else { &pages }.start;
        let end = if none(self, &high, true) {
            &high
        } else {
            &pages
        }
        .end;
        if !self.commit_pages(start..end) {
            return false;
        }
        let start = if none(self, &low, false) {
            low.start
        } else {
            low.end
        };
        let end = if none(self, &high, false) {
            high.end
        } else {
            high.start
        };
        if start < end {
            (self.mapping).advise_page_size(self.in_mapping(&(start..end)), true);
        }
        true
    }

    fn split_huge_pages(&self, run: &Range<usize>) {
        if self.huge.is_some() {
            let touched = self.huge_page_of(run.start).start..self.huge_page_of(run.end - 1).end;
            (self.mapping).advise_page_size(self.in_mapping(&touched), false);
        }
    }
}

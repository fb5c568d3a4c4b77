//! The bytes under a fixed allocator, and the one door through which blocks leave and return.
//!
//! Allocators compute with addresses. Only this file turns an address into a pointer, always from
//! the region's own, so a pointer that a caller hands back lends nothing but its address.
//!
//! Invariants:
//! - Every byte of the region is either in one live block, and then only the block's holder touches
//!   it, or in none, and then only the allocator does, through [`Records`].
//! - Under AddressSanitizer, a byte that was ever used is poisoned unless it is in a live block.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use bytemuck::Pod;

#[cfg(feature = "debug")]
use super::watch::Watch;
#[cfg(feature = "debug")]
use crate::aids::{Aids, Corruption, LeakReport, Timing};
use crate::error::Error;
use crate::memory::Region;

/// A place in memory, without the right to touch it. Zero is never in a region.
pub(super) type Address = usize;

/// The type that reports give to a block that was asked for by `Layout`.
pub(super) const RAW_BYTES: &str = "[u8]";

/// An owned region starts on a cache line, so that two allocators never share one.
pub(super) const CACHE_LINE: usize = 64;

pub(super) struct Backing<'buf> {
    region: Region<'buf>,
    #[cfg(feature = "debug")]
    pub(super) watch: Option<alloc::boxed::Box<Watch>>,
}

/// Stands for the borrow of a buffer, beside a backing that sits in a cell or a lock. Inside one,
/// the lifetime would be invariant, and `&'a FreeList<'a>` would borrow the list for ever.
pub(super) struct Loan<'buf>(PhantomData<&'buf mut [MaybeUninit<u8>]>);

// Makes the buffer outlive the holder's destructor too.
impl Drop for Loan<'_> {
    fn drop(&mut self) {}
}

impl Backing<'static> {
    pub(super) fn reserve(capacity: usize) -> Result<Self, Error> {
        Self::reserve_aligned(capacity, 1)
    }

    pub(super) fn reserve_aligned(capacity: usize, align: usize) -> Result<Self, Error> {
        Region::reserve(capacity, align.max(CACHE_LINE)).map(Self::new)
    }
}

impl<'buf> Backing<'buf> {
    pub(super) fn lent(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::new(Region::lent(buffer))
    }

    pub(super) fn new(region: Region<'buf>) -> Self {
        Self {
            region,
            #[cfg(feature = "debug")]
            watch: None,
        }
    }

    /// # Safety
    /// The two results become fields of one value, and never leave it.
    pub(super) unsafe fn split_loan(self) -> (Backing<'static>, Loan<'buf>) {
        let backing = Backing {
            // SAFETY: the loan keeps the buffer borrowed while that value lives.
            region: unsafe { self.region.forget_lifetime() },
            #[cfg(feature = "debug")]
            watch: self.watch,
        };
        (backing, Loan(PhantomData))
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.region.len()
    }

    #[inline]
    pub(super) fn range(&self) -> Range<Address> {
        let start = self.region.base().addr().get();
        start..start + self.capacity()
    }

    /// Whether an aid is on. Blocks then carry guards and records, so none is resized in place.
    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        #[cfg(feature = "debug")]
        if self.watch.is_some() {
            return true;
        }
        false
    }

    /// What a block of `layout` takes with its guards, or `None` if that overflows.
    #[inline]
    pub(super) fn guarded(&self, layout: Layout) -> Option<Layout> {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.watch {
            return watch.guarded(layout);
        }
        Some(layout)
    }

    /// # Safety
    /// `address` is in the region or at its end.
    #[inline]
    pub(super) unsafe fn pointer(&self, address: Address) -> NonNull<u8> {
        debug_assert!(self.range().start <= address && address <= self.range().end);
        // SAFETY: no address of a region is zero.
        unsafe { NonNull::new_unchecked(self.region.base().as_ptr().with_addr(address)) }
    }

    /// # Safety
    /// The holder reads and writes only bytes of the region that are in no live block and that no
    /// other thread is writing, and reads only what it wrote.
    #[inline]
    pub(super) unsafe fn records(&self) -> Records<'_> {
        Records(self)
    }

    /// Makes a live block of the bytes that `place` finds.
    ///
    /// # Safety
    /// `place` returns the start of free bytes of the region that hold the layout it is given, and
    /// counts them as taken from then on.
    #[inline(always)]
    #[cfg_attr(feature = "debug", track_caller)]
    #[cfg_attr(not(feature = "debug"), expect(unused_variables))]
    pub(super) unsafe fn hand_out(
        &self,
        layout: Layout,
        type_name: &'static str,
        place: impl FnOnce(Layout) -> Option<Address>,
    ) -> Option<NonNull<u8>> {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.watch {
            // SAFETY: the caller's promise.
            return unsafe { watch.hand_out(self, layout, type_name, place) };
        }
        // SAFETY: the caller promises an address in the region.
        let block = unsafe { self.pointer(place(layout)?) };
        self.region.unpoison(block, layout.size());
        Some(block)
    }

    /// Ends a live block, and returns the address that `place` gave for it. The caller then
    /// [`poison`](Self::poison)s it, as only the caller knows its length.
    ///
    /// # Safety
    /// `block` is live here and its holder is done with it.
    #[inline(always)]
    pub(super) unsafe fn take_back(&self, block: NonNull<u8>) -> Address {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.watch {
            // SAFETY: the caller's promise.
            return unsafe { watch.take_back(self, block.addr().get()) };
        }
        block.addr().get()
    }

    /// Ends every live block in `range`.
    ///
    /// # Safety
    /// `range` is in the region, cuts no block, and the holders of its blocks are done with them.
    #[inline]
    pub(super) unsafe fn take_back_all(&self, range: Range<Address>) {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.watch {
            // SAFETY: the caller's promise.
            unsafe { watch.take_back_all(self, range.clone()) };
        }
        self.poison(range.start, range.end - range.start);
    }

    /// Makes AddressSanitizer report any access to these bytes. Free otherwise.
    #[inline]
    pub(super) fn poison(&self, start: Address, len: usize) {
        if let Ok(start) = start.try_into() {
            self.region.poison(self.region.base().with_addr(start), len);
        }
    }

    /// Undoes [`poison`](Self::poison).
    #[inline]
    pub(super) fn unpoison(&self, start: Address, len: usize) {
        if let Ok(start) = start.try_into() {
            self.region
                .unpoison(self.region.base().with_addr(start), len);
        }
    }

    /// Runs `access` on bytes that are poisoned for everyone else.
    ///
    /// # Safety
    /// The `len` bytes from `start` are in the region.
    #[inline(always)]
    pub(super) unsafe fn behind_poison<R>(
        &self,
        start: Address,
        len: usize,
        access: impl FnOnce(NonNull<u8>) -> R,
    ) -> R {
        debug_assert!(start + len <= self.range().end);
        // SAFETY: the caller's promise.
        let start = unsafe { self.pointer(start) };
        self.region.behind_poison(start, len, || access(start))
    }
}

#[cfg(feature = "debug")]
impl Backing<'_> {
    /// Call it only while no block is live.
    pub(super) fn set_aids(&mut self, aids: Aids) {
        self.watch = Watch::new(aids);
    }

    pub(super) fn check_aids(&self) -> Result<(), Corruption> {
        (self.watch.as_ref()).map_or(Ok(()), |watch| watch.check(self))
    }

    pub(super) fn leak_report(&self) -> LeakReport {
        (self.watch.as_ref()).map_or_else(LeakReport::default, |watch| watch.leaks())
    }

    pub(super) fn alloc_timing(&self) -> Timing {
        (self.watch.as_ref()).map_or_else(Timing::default, |watch| watch.timing())
    }
}

/// The right to keep links and headers between the blocks, at any alignment.
#[derive(Clone, Copy)]
pub(super) struct Records<'a>(&'a Backing<'a>);

impl Records<'_> {
    #[inline(always)]
    pub(super) fn read<T: Pod>(self, at: Address) -> T {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.0.watch {
            watch.assert_untouched(self.0, at..at + size_of::<T>());
        }
        // SAFETY: whoever made `self` promised that these bytes hold a record that it wrote.
        unsafe { (self.0).behind_poison(at, size_of::<T>(), |at| at.cast().read_unaligned()) }
    }

    #[inline(always)]
    pub(super) fn write<T: Pod>(self, at: Address, value: T) {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.0.watch {
            watch.note_record(self.0, at, bytemuck::bytes_of(&value));
        }
        // SAFETY: whoever made `self` promised that these bytes are the allocator's own.
        unsafe { (self.0).behind_poison(at, size_of::<T>(), |at| at.cast().write_unaligned(value)) }
    }
}

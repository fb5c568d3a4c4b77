//! Hands out a fixed allocator's blocks and takes them back. The debugging aids attach here and
//! nowhere else.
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

use super::bytes::{Address, FixedBytes, Untouched};
#[cfg(feature = "debug")]
use super::watch::{Alarm, Watch};
#[cfg(feature = "debug")]
use crate::aids::{Aids, Corruption, LeakReport, Timing};
use crate::error::Error;
use crate::memory::Region;

/// The type that reports give to a block that was asked for by `Layout`.
pub(super) const RAW_BYTES: &str = "[u8]";

/// An owned region starts on a cache line, so that two allocators never share one.
const CACHE_LINE: usize = 64;

pub(super) struct Backing<'buf> {
    pub(super) bytes: FixedBytes<'buf>,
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
            bytes: FixedBytes(region),
            #[cfg(feature = "debug")]
            watch: None,
        }
    }

    /// # Safety
    /// The two results become fields of one value, and never leave it.
    pub(super) unsafe fn split_loan(self) -> (Backing<'static>, Loan<'buf>) {
        let backing = Backing {
            // SAFETY: the loan keeps the buffer borrowed while that value lives.
            bytes: FixedBytes(unsafe { self.bytes.0.forget_lifetime() }),
            #[cfg(feature = "debug")]
            watch: self.watch,
        };
        (backing, Loan(PhantomData))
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

    /// What the next block need not zero, if no block or record ever lay in `never_used`.
    #[inline]
    pub(super) fn untouched(&self, never_used: Range<Address>) -> Untouched {
        match self.is_watched() {
            true => Untouched::NOTHING,
            false => self.bytes.untouched(never_used),
        }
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
    #[inline]
    #[track_caller]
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
            return unsafe { watch.hand_out(&self.bytes, layout, type_name, place) };
        }
        let address = place(layout)?;
        self.bytes.unpoison(address, layout.size());
        // SAFETY: the caller promises an address in the region.
        Some(unsafe { self.bytes.pointer(address) })
    }

    /// The bytes that `place` set aside for a live block of `size` bytes.
    #[inline]
    pub(super) fn extent_of(&self, block: NonNull<u8>, size: usize) -> Range<Address> {
        let start = block.addr().get();
        #[cfg(feature = "debug")]
        if let Some(whole) = self.watch.as_ref().and_then(|watch| watch.extent_of(start)) {
            return whole;
        }
        start..start + size
    }

    /// Ends a live block, and returns the address that `place` gave for it. The caller then poisons
    /// it, as only the caller knows its length. `None` means that an aid objects to the free.
    ///
    /// # Safety
    /// `block` is live here and its holder is done with it.
    #[inline]
    pub(super) unsafe fn take_back(&self, block: NonNull<u8>) -> Option<Address> {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.watch {
            // SAFETY: the caller's promise.
            return unsafe { watch.take_back(&self.bytes, block.addr().get()) };
        }
        Some(block.addr().get())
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
            unsafe { watch.take_back_all(&self.bytes, range.clone()) };
        }
        self.bytes.poison(range.start, range.end - range.start);
    }
}

#[cfg(feature = "debug")]
impl Backing<'_> {
    /// Call it only while no block is live.
    pub(super) fn set_aids(&mut self, aids: Aids, alarm: Alarm) {
        self.watch = Watch::new(aids, alarm);
    }

    pub(super) fn check_aids(&self) -> Result<(), Corruption> {
        (self.watch.as_ref()).map_or(Ok(()), |watch| watch.check(&self.bytes))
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
    #[inline]
    pub(super) fn read<T: Pod>(self, at: Address) -> T {
        let bytes = &self.0.bytes;
        // SAFETY: whoever made `self` promised that these bytes hold a record that it wrote.
        let record =
            unsafe { bytes.behind_poison(at, size_of::<T>(), |at| at.cast().read_unaligned()) };
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.0.watch {
            return watch.vouch_for(bytes, at, record);
        }
        record
    }

    #[inline]
    pub(super) fn write<T: Pod>(self, at: Address, record: T) {
        let bytes = &self.0.bytes;
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.0.watch {
            watch.note_record(bytes, at, record);
        }
        // SAFETY: whoever made `self` promised that these bytes are the allocator's own.
        unsafe { bytes.behind_poison(at, size_of::<T>(), |at| at.cast().write_unaligned(record)) }
    }
}

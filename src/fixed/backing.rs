//! The bytes under a fixed allocator. It hands out their blocks and takes them back, so the debug checks
//! attach here.
//!
//! Allocators compute with addresses. Only this file turns an address into a pointer, always from
//! the region's own, so a pointer that a caller hands back lends nothing but its address.
//!
//! Invariants:
//! - Every byte of the region is either in one live block, and then only the block's holder touches
//!   it, or in none, and then only the allocator does, through [`Records`].
//! - Under AddressSanitizer, a byte that was ever used is poisoned unless it is in a live block.

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use bytemuck::Pod;

use super::checks::BackingChecks;
use super::zeroing::Untouched;
use crate::check::CheckError;
use crate::error::Error;
use crate::memory::Region;

/// A place in memory, without the right to touch it. Zero is never in a region.
pub(super) type Address = usize;

/// The end of a list of addresses.
pub(super) const NONE: Address = 0;

/// The type that reports give to a block that was asked for by `Layout`.
pub(super) const RAW_BYTES: &str = "[u8]";

/// An owned region starts on a cache line, so that two allocators never share one.
const CACHE_LINE: usize = 64;

pub struct Backing<'buf> {
    region: Region<'buf>,
    /// It changes only while no block is live.
    pub(super) checks: Option<BackingChecks>,
}

impl Backing<'static> {
    pub(super) fn reserve(capacity: usize, align: usize) -> Result<Self, Error> {
        Region::reserve(capacity, align.max(CACHE_LINE)).map(Self::new)
    }
}

impl<'buf> Backing<'buf> {
    pub(super) fn lent(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::new(Region::lent(buffer))
    }

    pub(super) fn new(region: Region<'buf>) -> Self {
        let checks = None;
        Self { region, checks }
    }

    #[inline]
    pub(super) fn range(&self) -> Range<Address> {
        let start = self.region.base().addr().get();
        start..start + self.region.len()
    }

    /// # Safety
    /// `address` is in the region or at its end.
    #[inline]
    pub(super) unsafe fn pointer(&self, address: Address) -> NonNull<u8> {
        debug_assert!(self.range().start <= address && address <= self.range().end);
        // SAFETY: no address of a region is zero.
        unsafe { NonNull::new_unchecked(self.region.base().as_ptr().with_addr(address)) }
    }

    /// `block` with the region's provenance. The caller's may reach only a part of the block.
    #[inline]
    pub(super) fn rebase(&self, block: NonNull<u8>) -> NonNull<u8> {
        self.region.base().with_addr(block.addr())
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
            (self.region).unpoison(self.region.base().with_addr(start), len);
        }
    }

    /// Whether a debug check is on. Blocks then carry red zones, so none is resized in place.
    #[inline]
    pub(super) fn is_checked(&self) -> bool {
        self.checks.is_some()
    }

    /// What a block of `layout` takes with its red zones, or `None` if that overflows.
    #[inline]
    pub(super) fn guarded(&self, layout: Layout) -> Option<Layout> {
        (self.checks.as_ref()).map_or(Some(layout), |checks| checks.guarded(layout))
    }

    /// What the next block need not zero, if no block or record ever lay in `never_used`.
    #[inline]
    pub(super) fn untouched(&self, never_used: Range<Address>) -> Untouched {
        match self.region.starts_zeroed() && !self.is_checked() {
            true => Untouched(never_used),
            false => Untouched::NOTHING,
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
    pub(super) unsafe fn hand_out(
        &self,
        layout: Layout,
        type_name: &'static str,
        place: impl FnOnce(Layout) -> Option<Address>,
    ) -> Option<NonNull<u8>> {
        let address = match &self.checks {
            Some(checks) => checks.hand_out(Records(self), layout, type_name, place),
            None => place(layout),
        }?;
        self.unpoison(address, layout.size());
        // SAFETY: the caller promises an address in the region.
        Some(unsafe { self.pointer(address) })
    }

    /// The bytes that `place` set aside for a live block of `size` bytes.
    #[inline]
    pub(super) fn extent_of(&self, block: NonNull<u8>, size: usize) -> Range<Address> {
        let start = block.addr().get();
        let whole = self
            .checks
            .as_ref()
            .and_then(|checks| checks.extent_of(start));
        whole.unwrap_or(start..start + size)
    }

    /// Ends a live block, and returns the address that `place` gave for it. The caller then poisons
    /// it, as only the caller knows its length. `None` means that a debug check objects to the free.
    ///
    /// # Safety
    /// `block` is live here and its holder is done with it.
    #[inline]
    pub(super) unsafe fn take_back(&self, block: NonNull<u8>) -> Option<Address> {
        match &self.checks {
            Some(checks) => checks.take_back(Records(self), block.addr().get()),
            None => Some(block.addr().get()),
        }
    }

    /// Ends every live block in `range`.
    ///
    /// # Safety
    /// `range` is in the region, cuts no block, and the holders of its blocks are done with them.
    #[inline]
    pub(super) unsafe fn take_back_all(&self, range: Range<Address>) {
        if let Some(checks) = &self.checks {
            checks.take_back_all(Records(self), range.clone());
        }
        self.poison(range.start, range.end - range.start);
    }

    /// Checks the red zones and the fill. An allocator with a lock holds it meanwhile.
    pub(super) fn check(&self) -> Result<(), CheckError> {
        (self.checks.as_ref()).map_or(Ok(()), |checks| checks.check(Records(self), self.range()))
    }
}

/// The right to the bytes between the blocks: links, headers, red zones and fill, at any alignment.
#[derive(Clone, Copy)]
pub(super) struct Records<'a>(&'a Backing<'a>);

impl Records<'_> {
    #[inline]
    pub(super) fn read<T: Pod>(self, at: Address) -> T {
        // SAFETY: whoever made `self` promised that these bytes hold what it wrote.
        let read = |start: NonNull<u8>| unsafe { start.cast().read_unaligned() };
        let found = self.behind_poison(at, size_of::<T>(), read);
        (self.0.checks.as_ref()).map_or(found, |checks| checks.vouch_for(self, at, found))
    }

    #[inline]
    pub(super) fn write<T: Pod>(self, at: Address, record: T) {
        if let Some(checks) = &self.0.checks {
            checks.note_record(self, at, record);
        }
        // SAFETY: whoever made `self` promised that these bytes are the allocator's own.
        let write = |start: NonNull<u8>| unsafe { start.cast().write_unaligned(record) };
        self.behind_poison(at, size_of::<T>(), write);
    }

    #[cfg(feature = "debug")]
    pub(super) fn marks(&self) -> crate::memory::Marks<'_> {
        // SAFETY: whoever made `self` promised the same.
        unsafe { crate::memory::Marks::new(&self.0.region, crate::memory::Shadow::Poisoned) }
    }

    #[inline]
    fn behind_poison<R>(self, at: Address, len: usize, access: impl FnOnce(NonNull<u8>) -> R) -> R {
        debug_assert!(at + len <= self.0.range().end);
        // SAFETY: whoever made `self` promised that these bytes are in the region.
        let start = unsafe { self.0.pointer(at) };
        self.0.region.behind_poison(start, len, || access(start))
    }
}

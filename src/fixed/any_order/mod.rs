//! The one allocator under the free list, the small-object pools and the pinned region: a
//! [`Placement`] joined to its bytes.
//!
//! Invariant: the placement was made for the backing's range, and is given only blocks that it
//! placed and has not freed. On those terms it keeps what [`Backing::records`] and
//! [`Backing::hand_out`] ask.

mod free_list;
mod methods;
mod small_objects;

use core::alloc::Layout;
use core::cell::RefCell;
use core::ops::Range;
use core::ptr::NonNull;

use super::Stats;
use super::backing::{Address, Backing, RAW_BYTES, Records};
use super::family::Core;
use super::place::{Fit, Holes, Placement};
use crate::check::CheckError;
use crate::error::Error;
pub use free_list::FreeList;
pub(super) use methods::{any_order_methods, takes_back_raw};
pub use small_objects::SmallObjects;

pub(super) struct AnyOrder<'buf, P> {
    pub(super) backing: Backing<'buf>,
    placement: P,
    peak_used_bytes: usize,
    refusals: u64,
}

impl<'buf, P: Placement> AnyOrder<'buf, P> {
    /// # Safety
    /// `placement` returns an empty placement for the range that it is given.
    pub(super) unsafe fn new(
        backing: Backing<'buf>,
        placement: impl FnOnce(Range<Address>) -> P,
    ) -> Self {
        Self {
            placement: placement(backing.range()),
            backing,
            peak_used_bytes: 0,
            refusals: 0,
        }
    }

    #[inline]
    fn parts(&mut self) -> (&Backing<'buf>, Records<'_>, &mut P) {
        // SAFETY: only the placement gets the records.
        let records = unsafe { self.backing.records() };
        (&self.backing, records, &mut self.placement)
    }

    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn allocate(
        &mut self,
        layout: Layout,
        type_name: &'static str,
    ) -> Result<NonNull<u8>, Error> {
        let (backing, records, placement) = self.parts();
        let place = |layout| placement.place(records, layout);
        // SAFETY: the placement returns free bytes of this backing.
        let Some(block) = (unsafe { backing.hand_out(layout, type_name, place) }) else {
            return Err(self.refuse(layout));
        };
        self.note_peak();
        Ok(block)
    }

    /// # Safety
    /// `block` is live here, and is not used again.
    #[inline]
    pub(super) unsafe fn deallocate(&mut self, block: NonNull<u8>) {
        let (backing, records, placement) = self.parts();
        // SAFETY: the caller's promise.
        let address = unsafe { backing.take_back(block) };
        if cfg!(asan) {
            backing.poison(address, placement.usable_size(records, address));
        }
        placement.free(records, address);
    }

    /// Gives `block` a new layout and keeps the bytes that both hold. A refusal leaves it as it was.
    ///
    /// # Safety
    /// `block` is live here, and on success is not used again.
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) unsafe fn reallocate(
        &mut self,
        block: NonNull<u8>,
        layout: Layout,
    ) -> Result<NonNull<u8>, Error> {
        let address = block.addr().get();
        let old_size = self.size_of(address);
        let (backing, records, placement) = self.parts();
        // SAFETY: a live block is in the region.
        let block = unsafe { backing.pointer(address) };
        if !backing.is_watched()
            && address.is_multiple_of(layout.align())
            && placement.resize(records, address, layout.size())
        {
            backing.poison(address, old_size);
            backing.unpoison(address, layout.size());
            self.note_peak();
            return Ok(block);
        }
        let moved = self.allocate(layout, RAW_BYTES)?;
        self.backing.unpoison(address, old_size);
        // SAFETY: two live blocks do not overlap, and each holds this many bytes.
        unsafe { moved.copy_from_nonoverlapping(block, old_size.min(layout.size())) };
        // SAFETY: the caller's promise.
        unsafe { self.deallocate(block) };
        Ok(moved)
    }

    /// The bytes from `block`, which is live, that belong to it.
    fn size_of(&mut self, block: Address) -> usize {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.backing.watch {
            return watch.size_of(block);
        }
        let (_, records, placement) = self.parts();
        placement.usable_size(records, block)
    }

    #[inline]
    fn note_peak(&mut self) {
        self.peak_used_bytes = self.peak_used_bytes.max(self.placement.used_bytes());
    }

    #[cold]
    pub(super) fn refuse(&mut self, layout: Layout) -> Error {
        self.count_refusal();
        self.stats().refusal(layout)
    }

    /// Counts a request that was too large to put to the placement.
    pub(super) fn count_refusal(&mut self) {
        self.refusals += 1;
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            capacity: self.backing.capacity(),
            used_bytes: self.placement.used_bytes(),
            peak_used_bytes: self.peak_used_bytes,
            refusals: self.refusals,
        }
    }

    pub(super) fn check_records(&self) -> Result<(), CheckError> {
        // SAFETY: only the placement gets the records.
        self.placement.check(unsafe { self.backing.records() })
    }
}

impl<P: Placement> Core for RefCell<AnyOrder<'_, P>> {
    fn stats(&self) -> Stats {
        self.borrow().stats()
    }

    fn inspect<R>(&self, look: impl FnOnce(&Backing<'_>) -> R) -> R {
        look(&self.borrow().backing)
    }

    fn check_records(&self) -> Result<(), CheckError> {
        self.borrow().check_records()
    }

    #[cfg(feature = "debug")]
    fn set_aids(&mut self, aids: crate::aids::Aids) {
        self.get_mut().backing.set_aids(aids);
    }
}

impl AnyOrder<'_, Holes> {
    pub(super) fn set_fit(&mut self, fit: Fit) {
        let (_, records, holes) = self.parts();
        holes.set_fit(records, fit);
    }
}

//! The one allocator under the free list, the small-object pools and the pinned region: a
//! [`Strategy`] joined to its bytes.
//!
//! Invariant: the placement was made for the backing's range, and is given only blocks that it
//! placed and has not freed. On those terms it keeps what [`Backing::records`] and
//! [`Backing::hand_out`] ask.

use core::alloc::Layout;
use core::cell::RefCell;
use core::ops::{Deref, Range};
use core::ptr::NonNull;

use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::backing::{Backing, RAW_BYTES, Records};
use crate::fixed::bytes::{Address, Untouched};
use crate::fixed::family::Core;
use crate::fixed::place::{Fit, Strategy, TaggedHoles};
use crate::fixed::stats::Stats;

/// Each call that places or frees a block is followed by [`unlock`].
pub(in crate::fixed) struct AnyOrder<'buf, P> {
    pub(in crate::fixed) backing: Backing<'buf>,
    placement: P,
    used_bytes: usize,
    peak_used_bytes: usize,
    refusals: u64,
}

/// All of an [`AnyOrder`] but its bytes.
pub(in crate::fixed) struct AnyOrderState<P> {
    #[cfg(feature = "debug")]
    watch: Option<alloc::boxed::Box<crate::fixed::watch::Watch>>,
    placement: P,
    used_bytes: usize,
    peak_used_bytes: usize,
    refusals: u64,
}

impl<P: Strategy + Clone> AnyOrder<'_, P> {
    pub(in crate::fixed) fn never_used(&self) -> Range<Address> {
        self.placement.never_used()
    }

    pub(in crate::fixed) fn state(&self) -> AnyOrderState<P> {
        let Self {
            backing: _,
            ref placement,
            used_bytes,
            peak_used_bytes,
            refusals,
        } = *self;
        AnyOrderState {
            #[cfg(feature = "debug")]
            watch: self.backing.watch.clone(),
            placement: placement.clone(),
            used_bytes,
            peak_used_bytes,
            refusals,
        }
    }

    /// # Safety
    /// `state` came from this allocator, whose bytes are put back as they were then. Those are not
    /// expected to start as zero.
    pub(in crate::fixed) unsafe fn set_state(&mut self, state: &AnyOrderState<P>) {
        #[cfg(feature = "debug")]
        self.backing.watch.clone_from(&state.watch);
        self.placement.clone_from(&state.placement);
        (self.used_bytes, self.peak_used_bytes) = (state.used_bytes, state.peak_used_bytes);
        self.refusals = state.refusals;
    }
}

impl<'buf, P: Strategy> AnyOrder<'buf, P> {
    /// # Safety
    /// `placement` returns an empty placement for the range that it is given.
    pub(in crate::fixed) unsafe fn new(
        backing: Backing<'buf>,
        placement: impl FnOnce(Range<Address>) -> P,
    ) -> Self {
        Self {
            placement: placement(backing.bytes.range()),
            backing,
            used_bytes: 0,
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
    #[track_caller]
    pub(in crate::fixed) fn allocate(
        &mut self,
        layout: Layout,
        type_name: &'static str,
    ) -> Result<NonNull<u8>, Error> {
        let (backing, records, placement) = self.parts();
        let mut cost = 0;
        let place = |layout| {
            let placed = placement.place(records, layout)?;
            cost = placed.cost.get();
            Some(placed.block)
        };
        // SAFETY: the placement returns free bytes of this backing.
        let Some(block) = (unsafe { backing.hand_out(layout, type_name, place) }) else {
            return Err(self.refuse(layout));
        };
        self.set_used_bytes(self.used_bytes + cost);
        Ok(block)
    }

    /// # Safety
    /// `block` is live here, and is not used again.
    #[inline]
    pub(in crate::fixed) unsafe fn deallocate(&mut self, block: NonNull<u8>) {
        let (backing, records, placement) = self.parts();
        // SAFETY: the caller's promise.
        let Some(address) = (unsafe { backing.take_back(block) }) else {
            return;
        };
        if cfg!(asan) {
            backing
                .bytes
                .poison(address, placement.usable_size(records, address));
        }
        self.used_bytes -= placement.free(records, address);
    }

    /// Gives `block` a new layout and keeps the bytes that both hold. A refusal leaves it as it was.
    ///
    /// # Safety
    /// `block` is live here, and on success is not used again.
    #[track_caller]
    pub(in crate::fixed) unsafe fn reallocate(
        &mut self,
        block: NonNull<u8>,
        layout: Layout,
    ) -> Result<NonNull<u8>, Error> {
        let address = block.addr().get();
        let Some(old_size) = self.size_of(address) else {
            // An aid objects, so the caller is about to panic.
            return Ok(block);
        };
        let (backing, records, placement) = self.parts();
        // SAFETY: a live block is in the region.
        let block = unsafe { backing.bytes.pointer(address) };
        if !backing.is_watched()
            && address.is_multiple_of(layout.align())
            && let Some(change) = placement.resize(records, address, layout.size())
        {
            backing.bytes.poison(address, old_size);
            backing.bytes.unpoison(address, layout.size());
            self.set_used_bytes(self.used_bytes.wrapping_add_signed(change));
            return Ok(block);
        }
        let moved = self.allocate(layout, RAW_BYTES)?;
        self.backing.bytes.unpoison(address, old_size);
        // SAFETY: two live blocks do not overlap, and each holds this many bytes.
        unsafe { moved.copy_from_nonoverlapping(block, old_size.min(layout.size())) };
        // SAFETY: the caller's promise.
        unsafe { self.deallocate(block) };
        Ok(moved)
    }

    /// What the next block, or the next growth of one, need not zero.
    #[inline]
    pub(in crate::fixed) fn untouched(&self) -> Untouched {
        self.backing.untouched(self.placement.never_used())
    }

    /// The bytes from `block`, which is live, that belong to it. `None` means that an aid objects.
    pub(in crate::fixed) fn size_of(&mut self, block: Address) -> Option<usize> {
        #[cfg(feature = "debug")]
        if let Some(watch) = &self.backing.watch {
            return watch.size_of(block);
        }
        let (_, records, placement) = self.parts();
        Some(placement.usable_size(records, block))
    }

    #[inline]
    fn set_used_bytes(&mut self, used_bytes: usize) {
        self.used_bytes = used_bytes;
        if used_bytes > self.peak_used_bytes {
            core::hint::cold_path();
            self.peak_used_bytes = used_bytes;
        }
    }

    #[cold]
    pub(in crate::fixed) fn refuse(&mut self, layout: Layout) -> Error {
        self.count_refusal();
        self.stats().refusal(layout)
    }

    /// Counts a request that was too large to put to the placement.
    pub(in crate::fixed) fn count_refusal(&mut self) {
        self.refusals += 1;
    }

    pub(in crate::fixed) fn stats(&self) -> Stats {
        Stats {
            capacity: self.backing.bytes.capacity(),
            used_bytes: self.used_bytes,
            peak_used_bytes: self.peak_used_bytes,
            refusals: self.refusals,
        }
    }

    #[cfg(feature = "debug")]
    pub(in crate::fixed) fn set_aids(&mut self, aids: crate::aids::Aids) {
        self.backing
            .set_aids(aids, crate::fixed::watch::Alarm::Held);
    }

    pub(in crate::fixed) fn check_records(&self) -> Result<(), CheckError> {
        // SAFETY: only the placement gets the records.
        let found = self.placement.check(unsafe { self.backing.records() })?;
        let invariant = "the blocks do not add up to the used bytes";
        (found == self.used_bytes)
            .then_some(())
            .ok_or(CheckError::Records { invariant })
    }
}

/// Lets go of an allocator, and only then panics if an aid found damage. A panic hook may use it.
#[inline]
pub(in crate::fixed) fn unlock<'buf, P>(guard: impl Deref<Target = AnyOrder<'buf, P>>) {
    #[cfg(feature = "debug")]
    let damage = guard
        .backing
        .watch
        .as_ref()
        .and_then(|watch| watch.take_held());
    drop(guard);
    #[cfg(feature = "debug")]
    if let Some(damage) = damage {
        panic!("{damage}");
    }
}

impl<P: Strategy> Core for RefCell<AnyOrder<'_, P>> {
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
        self.get_mut().set_aids(aids);
    }
}

impl AnyOrder<'_, TaggedHoles> {
    pub(in crate::fixed) fn set_fit(&mut self, fit: Fit) {
        let (_, records, holes) = self.parts();
        holes.set_fit(records, fit);
    }
}

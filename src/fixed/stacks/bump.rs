//! Two stacks that grow towards each other in one backing.
//!
//! Invariants:
//! - `start <= low <= high <= end`. The bytes from `low` to `high` are in no live block.
//! - Each side's marker records lie in its own taken bytes, and in no block.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;

use super::markers::Markers;
use crate::align::{fit_high, fit_low};
use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::Stats;
use crate::fixed::backing::{Address, Backing, RAW_BYTES};
use crate::fixed::family::Core;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Low,
    High,
}

pub(super) struct Bump<'buf> {
    pub(super) backing: Backing<'buf>,
    low: Cell<Address>,
    high: Cell<Address>,
    pub(super) markers: Markers,
    /// Peaks are noted only before a top falls, which keeps them off the path of an allocation.
    earlier_peak_bytes: Cell<usize>,
    recent_peak_bytes: Cell<usize>,
    refusals: Cell<u64>,
}

/// One side of a [`Bump`].
#[derive(Clone, Copy)]
pub(in crate::fixed) struct Top<'a> {
    pub(super) bump: &'a Bump<'a>,
    pub(super) side: Side,
}

impl<'buf> Bump<'buf> {
    pub(super) fn new(backing: Backing<'buf>) -> Self {
        let Range { start, end } = backing.range();
        Self {
            backing,
            low: Cell::new(start),
            high: Cell::new(end),
            markers: Markers::new(),
            earlier_peak_bytes: Cell::new(0),
            recent_peak_bytes: Cell::new(0),
            refusals: Cell::new(0),
        }
    }

    #[inline]
    pub(super) fn top(&self, side: Side) -> Top<'_> {
        Top { bump: self, side }
    }

    #[inline]
    fn free(&self) -> Range<Address> {
        self.low.get()..self.high.get()
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        self.backing.capacity() - (self.high.get() - self.low.get())
    }

    #[inline]
    fn note_peak(&self) {
        (self.recent_peak_bytes).update(|peak| peak.max(self.used_bytes()));
    }

    /// The most bytes in use since the last call.
    pub(super) fn take_recent_peak(&self) -> usize {
        let recent = self.recent_peak_bytes.take().max(self.used_bytes());
        self.earlier_peak_bytes.update(|peak| peak.max(recent));
        recent
    }

    #[cold]
    pub(super) fn refuse(&self, layout: Layout) -> Error {
        self.refusals.update(|count| count + 1);
        self.stats().refusal(layout)
    }
}

impl Top<'_> {
    #[inline]
    pub(super) fn height(self) -> Address {
        match self.side {
            Side::Low => self.bump.low.get(),
            Side::High => self.bump.high.get(),
        }
    }

    /// Takes bytes without making a block of them.
    #[inline(always)]
    pub(super) fn push(self, layout: Layout) -> Option<Address> {
        let bump = self.bump;
        match self.side {
            Side::Low => {
                fit_low(bump.free(), layout).inspect(|at| bump.low.set(at + layout.size()))
            }
            Side::High => fit_high(bump.free(), layout).inspect(|&at| bump.high.set(at)),
        }
    }

    #[inline(always)]
    #[cfg_attr(feature = "debug", track_caller)]
    fn try_allocate(self, layout: Layout, type_name: &'static str) -> Option<NonNull<u8>> {
        // SAFETY: `push` takes bytes from between the two tops.
        unsafe { (self.bump.backing).hand_out(layout, type_name, |layout| self.push(layout)) }
    }

    #[inline(always)]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(in crate::fixed) fn allocate(
        self,
        layout: Layout,
        type_name: &'static str,
    ) -> Result<NonNull<u8>, Error> {
        match self.try_allocate(layout, type_name) {
            Some(block) => Ok(block),
            None => Err(self.bump.refuse(layout)),
        }
    }

    /// Frees everything that this side took since it was `height` high.
    ///
    /// # Safety
    /// `height` is in the bytes that this side took, and no byte in use and no record of a live
    /// marker lies past it.
    #[inline]
    pub(super) unsafe fn pop_to(self, height: Address) {
        let bump = self.bump;
        bump.note_peak();
        let (top, freed) = match self.side {
            Side::Low => (&bump.low, height..bump.low.get()),
            Side::High => (&bump.high, bump.high.get()..height),
        };
        // SAFETY: the caller's promise.
        unsafe { bump.backing.take_back_all(freed) };
        top.set(height);
    }

    /// # Safety
    /// Nobody uses a block of this side.
    #[inline]
    pub(super) unsafe fn clear(self) {
        let range = self.bump.backing.range();
        let bottom = match self.side {
            Side::Low => range.start,
            Side::High => range.end,
        };
        self.bump.markers.forget(self.side);
        // SAFETY: the caller's promise.
        unsafe { self.pop_to(bottom) }
    }

    /// The height of this side below `block`, if that is its newest block and has no guards.
    #[inline]
    fn height_below(self, block: NonNull<u8>, size: usize) -> Option<Address> {
        let start = block.addr().get();
        let (near, far) = match self.side {
            Side::Low => (start + size, start),
            Side::High => (start, start + size),
        };
        (near == self.height() && !self.bump.backing.is_watched()).then_some(far)
    }

    /// Frees the bytes of the newest block. Those of any other wait for a rewind.
    ///
    /// # Safety
    /// `block` is live on this side with `size` bytes, and is not used again.
    #[inline]
    pub(in crate::fixed) unsafe fn deallocate(self, block: NonNull<u8>, size: usize) {
        if let Some(height) = self.height_below(block, size) {
            // SAFETY: only the bytes of this block lie past `height`.
            return unsafe { self.pop_to(height) };
        }
        // SAFETY: the caller's promise.
        unsafe { self.bump.backing.take_back(block) };
        self.bump.backing.poison(block.addr().get(), size);
    }

    /// Gives `block` a new layout and keeps the bytes that both hold. A refusal leaves it as it
    /// was, and is not counted.
    ///
    /// # Safety
    /// `block` is live on this side with `old_size` bytes, and on success is not used again.
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) unsafe fn try_reallocate(
        self,
        block: NonNull<u8>,
        old_size: usize,
        layout: Layout,
    ) -> Option<NonNull<u8>> {
        let (bump, address) = (self.bump, block.addr().get());
        let kept = old_size.min(layout.size());
        // SAFETY: a live block is in the region.
        let block = unsafe { bump.backing.pointer(address) };
        if let Some(below) = self.height_below(block, old_size) {
            bump.note_peak();
            let top = match self.side {
                Side::Low => &bump.low,
                Side::High => &bump.high,
            };
            let before = top.replace(below);
            let Some(moved) = self.try_allocate(layout, RAW_BYTES) else {
                top.set(before);
                return None;
            };
            if moved != block {
                // SAFETY: both ranges are this block's, and `copy_from` lets them overlap.
                unsafe { moved.copy_from(block, kept) };
            }
            bump.backing.poison(address, old_size);
            bump.backing.unpoison(moved.addr().get(), layout.size());
            return Some(moved);
        }
        if layout.size() <= old_size && address.is_multiple_of(layout.align()) {
            return Some(block);
        }
        let moved = self.try_allocate(layout, RAW_BYTES)?;
        // SAFETY: two live blocks do not overlap, and the caller is done with the old one.
        unsafe {
            moved.copy_from_nonoverlapping(block, kept);
            self.deallocate(block, old_size);
        }
        Some(moved)
    }

    /// # Safety
    /// As for [`try_reallocate`](Self::try_reallocate).
    #[cfg_attr(feature = "debug", track_caller)]
    pub(in crate::fixed) unsafe fn reallocate(
        self,
        block: NonNull<u8>,
        old_size: usize,
        layout: Layout,
    ) -> Result<NonNull<u8>, Error> {
        // SAFETY: the caller's promise.
        let moved = unsafe { self.try_reallocate(block, old_size, layout) };
        moved.ok_or_else(|| self.bump.refuse(layout))
    }
}

impl Core for Bump<'_> {
    fn stats(&self) -> Stats {
        let noted = (self.earlier_peak_bytes.get()).max(self.recent_peak_bytes.get());
        Stats {
            capacity: self.backing.capacity(),
            used_bytes: self.used_bytes(),
            peak_used_bytes: noted.max(self.used_bytes()),
            refusals: self.refusals.get(),
        }
    }

    fn inspect<R>(&self, look: impl FnOnce(&Backing<'_>) -> R) -> R {
        look(&self.backing)
    }

    fn check_records(&self) -> Result<(), CheckError> {
        self.top(Side::Low).check_markers()?;
        self.top(Side::High).check_markers()
    }

    #[cfg(feature = "debug")]
    fn set_aids(&mut self, aids: crate::aids::Aids) {
        self.backing.set_aids(aids);
    }
}

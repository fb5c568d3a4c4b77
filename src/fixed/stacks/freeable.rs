//! Blocks of a stack that are freed or resized one by one, by an `Owned` or a collection.
//!
//! When the newest such block goes, the top returns to where it was before the block came. The
//! bytes of any other wait for a rewind. A size of zero takes nothing, not even padding.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use super::bump::{HasTop, StackTop};
use super::padding::Padding;
use crate::fixed::backing::{Address, RAW_BYTES};
use crate::fixed::blocks::{Blocks, NewBlock, TakeBack};
use crate::fixed::zeroing::Fill;

impl<A: HasTop> Blocks for A {
    #[inline]
    fn take(&self, layout: Layout, type_name: &'static str, fill: Fill) -> NewBlock {
        let top = self.top();
        let untouched = top.untouched();
        let block = top.try_allocate_freeable(layout, type_name);
        let block = block.ok_or_else(|| top.bump.refuse(layout))?;
        // SAFETY: the block is new, and this long.
        unsafe { fill.write(untouched, block, 0..layout.size()) };
        Ok(block)
    }

    unsafe fn retake(&self, block: NonNull<u8>, size: usize, new: Layout, fill: Fill) -> NewBlock {
        let top = self.top();
        let untouched = top.untouched();
        // SAFETY: the caller's promise. The move does not write the new bytes.
        unsafe {
            let block = top.reallocate(block, size, new, RAW_BYTES);
            let block = block.ok_or_else(|| top.bump.refuse(new))?;
            fill.write(untouched, block, size..new.size());
            Ok(block)
        }
    }
}

impl<A: HasTop> TakeBack for A {
    #[inline]
    unsafe fn take_back(&self, block: NonNull<u8>, size: usize) {
        let top = self.top();
        if size != 0
            // SAFETY: the caller's promise.
            && let Some(foot) = unsafe { top.end_block(block, size) }
        {
            let gap = top.gap_under(foot);
            top.newest_gap().set(gap.older);
            // SAFETY: only this block and its padding lay above the base.
            unsafe { top.lower_to(gap.base) };
        }
    }
}

impl StackTop<'_> {
    #[inline]
    #[track_caller]
    fn try_allocate_freeable(self, layout: Layout, type_name: &'static str) -> Option<NonNull<u8>> {
        if layout.size() == 0 {
            return Some(layout.dangling_ptr());
        }
        let place = |layout| {
            let (block, gap) = self.plan(self.gap_of_nothing(self.height()), layout)?;
            self.set_height(self.side.head(&block));
            self.note_gap(gap);
            Some(block.start)
        };
        // SAFETY: `place` takes bytes from between the two tops.
        unsafe { self.backing.hand_out(layout, type_name, place) }
    }

    /// Gives `block` a new layout and keeps the bytes that both hold. A refusal leaves it as it
    /// was, and is not counted.
    ///
    /// # Safety
    /// `block` is live on this side with `old_size` bytes, is freeable, and on success is not used
    /// again.
    #[track_caller]
    pub(super) unsafe fn reallocate(
        &self,
        block: NonNull<u8>,
        old_size: usize,
        layout: Layout,
        type_name: &'static str,
    ) -> Option<NonNull<u8>> {
        if old_size == 0 || layout.size() == 0 {
            let new = self.try_allocate_freeable(layout, type_name);
            // SAFETY: the caller's promise, and there are no bytes to keep.
            return new.inspect(|_| unsafe { self.lend().take_back(block, old_size) });
        }
        let (backing, side) = (self.backing, self.side);
        let block = backing.rebase(block);
        let old = backing.extent_of(block, old_size);
        let was_newest = side.head(&old) == self.height();
        if was_newest && !backing.is_checked() {
            // SAFETY: the caller's promise.
            return unsafe { self.replace_newest(block, old, layout) };
        }
        if layout.size() <= old_size && block.addr().get().is_multiple_of(layout.align()) {
            return Some(block);
        }
        let moved = self.try_allocate_freeable(layout, type_name)?;
        // SAFETY: two live blocks do not overlap, and the caller is done with the old one.
        unsafe {
            moved.copy_from_nonoverlapping(block, old_size.min(layout.size()));
            self.lend().take_back(block, old_size);
        }
        if was_newest {
            // An aid made it move. The old bytes count as its padding, and so go when it does.
            let foot = side.foot(&backing.extent_of(moved, layout.size()));
            self.newest_gap().set(self.gap_under(foot).older);
            let old_gap = self.gap_under(side.foot(&old));
            self.note_gap(Padding { foot, ..old_gap });
        }
        Some(moved)
    }

    /// Places the newest block again, as if it had been asked for with `layout`.
    ///
    /// # Safety
    /// `block` is the newest, has the extent `old` and no red zones, and on success is not used again.
    unsafe fn replace_newest(
        self,
        block: NonNull<u8>,
        old: Range<Address>,
        layout: Layout,
    ) -> Option<NonNull<u8>> {
        let backing = self.backing;
        let (new, gap) = self.plan(self.gap_under(self.side.foot(&old)), layout)?;
        self.note_height();
        self.set_height(self.side.head(&new));
        backing.unpoison(new.start, new.len());
        // SAFETY: the range is in the region.
        let moved = unsafe { backing.pointer(new.start) };
        if moved != block {
            // SAFETY: both ranges are this block's, and `copy_from` lets them overlap.
            unsafe { moved.copy_from(block, old.len().min(new.len())) };
        }
        backing.poison(old.start, old.len());
        backing.unpoison(new.start, new.len());
        // Only now, since the note may go where the old bytes were.
        self.note_gap(gap);
        Some(moved)
    }

    /// Where a block would go above the base of `under`, and the gap that it would leave.
    #[inline]
    fn plan(self, under: Padding, layout: Layout) -> Option<(Range<Address>, Padding)> {
        let block = self.fit_above(under.base, layout)?;
        let foot = self.side.foot(&block);
        let gap = Padding { foot, ..under };
        if gap.len() == 0 || gap.holds_its_note() {
            return Some((block, gap));
        }
        Some(self.widen(gap, layout).unwrap_or((block, gap)))
    }

    /// Moves a block up until the gap below it holds a note, if there is room for that.
    #[cold]
    fn widen(self, mut gap: Padding, layout: Layout) -> Option<(Range<Address>, Padding)> {
        loop {
            let block = self.fit_above(self.side.up(gap.foot, 1), layout)?;
            gap.foot = self.side.foot(&block);
            if gap.holds_its_note() {
                return Some((block, gap));
            }
        }
    }

    /// Makes `gap` the newest. One too short for its note is left to a rewind.
    #[inline]
    fn note_gap(self, gap: Padding) {
        if gap.len() != 0 && gap.holds_its_note() {
            gap.write(self.records(), self.side);
            self.newest_gap().set(gap.foot);
        } else {
            self.newest_gap().set(gap.older);
        }
    }

    /// The padding under the newest block, whose foot is `foot`.
    #[inline]
    fn gap_under(self, foot: Address) -> Padding {
        match self.newest_gap().get() == foot {
            true => Padding::read(self.records(), self.side, foot),
            false => self.gap_of_nothing(foot),
        }
    }

    #[inline]
    fn gap_of_nothing(self, at: Address) -> Padding {
        Padding {
            base: at,
            foot: at,
            older: self.newest_gap().get(),
        }
    }
}

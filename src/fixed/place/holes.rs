//! Boundary tags and a top, as in dlmalloc: blocks of any size, and lists of the holes that
//! out-of-order frees leave among them.
//!
//! ```text
//!          block                    hole                          block           top
//! | header | payload ..... | header | next | previous | .. | size | header | .... |   free ...
//! ```
//!
//! A block or hole is named by the address after its header, a multiple of [`GRAIN`]. Its size is
//! the distance to the next one. No hole touches another hole or the top, so a free merges with at
//! most two neighbours, and finds both in O(1).

use core::alloc::Layout;
use core::ops::Range;

use super::bins::{HoleBin, HoleBins};
use super::list::InBandList;
use super::strategy::{GRAIN, Placed, Strategy, WORD, ensure};
use crate::align::{align_down, padding_for, trim};
use crate::check::CheckError;
use crate::fixed::backing::{Address, NONE, Records};

/// A hole needs a header, two links and its size again at its end.
const SMALLEST: usize = (4 * WORD).next_multiple_of(GRAIN);

/// In a header: this is a hole.
const HOLE: usize = 1;
/// In a header: a hole lies just below, and its last word is its size.
const AFTER_HOLE: usize = 2;

/// Which hole a free list takes when several would do.
///
/// Either way, the untouched space above the highest block is used only when no hole fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fit {
    /// The first that fits in one list of all holes, newest first. Frees are cheapest.
    #[default]
    First,
    /// The smallest that fits. Holes are binned by size, so a search skips those far too small.
    Best,
}

#[derive(Clone)]
pub struct TaggedHoles {
    fit: Fit,
    first: Address,
    /// Where the next block pushed on the stack would be.
    top: Address,
    /// The highest that `top` was before it last fell.
    earlier_top: Address,
    end: Address,
    bins: HoleBins,
}

/// A hole, and where in it a block would go.
#[derive(Clone, Copy)]
struct HoleCandidate {
    hole: Address,
    hole_size: usize,
    block: Address,
}

impl TaggedHoles {
    pub(in crate::fixed) fn new(range: Range<Address>, fit: Fit) -> Self {
        let Range { start, end } = trim(range, GRAIN);
        let first = start.saturating_add(GRAIN).min(end);
        Self {
            fit,
            first,
            top: first,
            earlier_top: first,
            end,
            bins: HoleBins::EMPTY,
        }
    }

    pub(in crate::fixed) fn set_fit(&mut self, records: Records<'_>, fit: Fit) {
        let old_bins = core::mem::replace(&mut self.bins, HoleBins::EMPTY);
        self.fit = fit;
        for InBandList { head: mut hole } in HoleBin::all().map(|bin| old_bins.list(bin)) {
            while hole != NONE {
                let next = records.read(hole);
                self.add_hole(records, hole, size_at(records, hole));
                hole = next;
            }
        }
    }

    /// Places a block, looking at no more than `patience` holes in each bin.
    #[inline]
    pub(super) fn place_within(
        &mut self,
        records: Records<'_>,
        layout: Layout,
        patience: usize,
    ) -> Option<Placed> {
        let (size, align) = (block_size(layout.size()), layout.align());
        if !self.bins.is_empty()
            && let Some(placed) = self.place_in_hole(records, size, align, patience)
        {
            return Some(placed);
        }
        let top = self.top;
        let block = fit(top..self.end, size, align)?;
        self.top = block + size;
        self.start_block(records, top, block, size);
        Placed::at(block, size)
    }

    fn place_in_hole(
        &mut self,
        records: Records<'_>,
        size: usize,
        align: usize,
        patience: usize,
    ) -> Option<Placed> {
        let mut bin = self.bin_of(size);
        let found = loop {
            match self.search(records, self.bins.list(bin), size, align, patience) {
                Some(found) => break found,
                None => bin = self.bins.occupied_after(bin)?,
            }
        };
        self.bins.remove(records, bin, found.hole);
        let room = found.hole + found.hole_size - found.block;
        let size = self.split(records, found.block, size, room);
        self.start_block(records, found.hole, found.block, size);
        Placed::at(found.block, size)
    }

    #[inline]
    fn search(
        &self,
        records: Records<'_>,
        bin: InBandList,
        size: usize,
        align: usize,
        mut patience: usize,
    ) -> Option<HoleCandidate> {
        let mut best: Option<HoleCandidate> = None;
        let mut hole = bin.head;
        while hole != NONE && patience > 0 {
            let hole_size = size_at(records, hole);
            if best.is_none_or(|best| hole_size < best.hole_size)
                && let Some(block) = fit(hole..hole + hole_size, size, align)
            {
                best = Some(HoleCandidate {
                    hole,
                    hole_size,
                    block,
                });
                if self.fit == Fit::First || hole_size == size {
                    break;
                }
            }
            hole = records.read(hole);
            patience -= 1;
        }
        best
    }

    /// Takes `size` of the `room` bytes from `block`, which end where a hole did, and returns what
    /// was taken. A remainder too small to be a hole goes with the block, and comes back with it.
    #[inline]
    fn split(&mut self, records: Records<'_>, block: Address, size: usize, room: usize) -> usize {
        if room - size >= SMALLEST {
            self.add_hole(records, block + size, room - size);
            return size;
        }
        let above = block + room;
        set_header(records, above, header(records, above) & !AFTER_HOLE);
        room
    }

    /// Writes the header of `block`, and makes a hole of the padding from `free` up to it.
    #[inline]
    fn start_block(&mut self, records: Records<'_>, free: Address, block: Address, size: usize) {
        if block == free {
            set_header(records, block, size);
        } else {
            self.add_hole(records, free, block - free);
            set_header(records, block, size | AFTER_HOLE);
        }
    }

    #[inline]
    fn bin_of(&self, size: usize) -> HoleBin {
        match self.fit {
            Fit::First => HoleBin::FIRST,
            Fit::Best => HoleBin::of(size),
        }
    }

    #[inline]
    fn add_hole(&mut self, records: Records<'_>, hole: Address, size: usize) {
        mark_hole(records, hole, size);
        self.bins.add(records, self.bin_of(size), hole);
    }

    #[inline]
    fn remove_hole(&mut self, records: Records<'_>, hole: Address, size: usize) {
        self.bins.remove(records, self.bin_of(size), hole);
    }

    /// Whether `address` is in a block or a hole.
    pub(super) fn contains(&self, address: Address) -> bool {
        (self.first..self.top).contains(&address)
    }

    /// Whether a block or hole could start at `address`.
    pub(super) fn could_start_at(&self, address: Address) -> bool {
        self.contains(address) && address.is_multiple_of(GRAIN)
    }
}

impl Strategy for TaggedHoles {
    #[inline]
    fn place(&mut self, records: Records<'_>, layout: Layout) -> Option<Placed> {
        self.place_within(records, layout, usize::MAX)
    }

    #[inline]
    fn free(&mut self, records: Records<'_>, block: Address) -> usize {
        let own = header(records, block);
        let size = align_down(own, GRAIN);
        let below = match own & AFTER_HOLE {
            0 => 0,
            _ => records.read(block - 2 * WORD),
        };
        let (start, mut end) = (block - below, block + size);

        if end == self.top {
            (self.earlier_top, self.top) = (self.earlier_top.max(end), start);
            if below != 0 {
                self.remove_hole(records, start, below);
            }
            return size;
        }
        let above = header(records, end);
        if above & HOLE == 0 {
            set_header(records, end, above | AFTER_HOLE);
        } else {
            self.remove_hole(records, end, above - HOLE);
            end += above - HOLE;
        }
        if below != 0 {
            if self.bin_of(below) == self.bin_of(end - start) {
                mark_hole(records, start, end - start);
                return size;
            }
            self.remove_hole(records, start, below);
        }
        self.add_hole(records, start, end - start);
        size
    }

    fn resize(&mut self, records: Records<'_>, block: Address, size: usize) -> Option<isize> {
        let own = header(records, block);
        let (old, mut new) = (align_down(own, GRAIN), block_size(size));
        let next = block + old;
        if new <= old {
            if old - new < SMALLEST {
                return Some(0);
            }
            set_header(records, block, own - (old - new));
            set_header(records, block + new, old - new);
            return Some(-self.free(records, block + new).cast_signed());
        }
        if next == self.top {
            if new > self.end - block {
                return None;
            }
            self.top = block + new;
        } else {
            let above = header(records, next);
            if above & HOLE == 0 || new - old > above - HOLE {
                return None;
            }
            self.remove_hole(records, next, above - HOLE);
            new = self.split(records, block, new, old + above - HOLE);
        }
        set_header(records, block, own + (new - old));
        Some((new - old).cast_signed())
    }

    #[inline]
    fn usable_size(&self, records: Records<'_>, block: Address) -> usize {
        size_at(records, block) - WORD
    }

    #[inline]
    fn never_used(&self) -> Range<Address> {
        self.top.max(self.earlier_top)..self.end
    }

    fn check(&self, records: Records<'_>) -> Result<usize, CheckError> {
        let (mut at, mut after_hole, mut holes, mut used_bytes) = (self.first, false, 0, 0);
        while at < self.top {
            let (own, size) = (header(records, at), size_at(records, at));
            ensure((SMALLEST..=self.top - at).contains(&size), at - WORD)?;
            ensure((own & AFTER_HOLE != 0) == after_hole, at - WORD)?;
            if own & HOLE == 0 {
                used_bytes += size;
            } else {
                let footer = at + size - 2 * WORD;
                ensure(!after_hole && records.read::<usize>(footer) == size, footer)?;
                holes += 1;
            }
            (at, after_hole) = (at + size, own & HOLE != 0);
        }
        let mut listed = 0;
        for (bin, list) in HoleBin::all().map(|bin| (bin, self.bins.list(bin))) {
            ensure(self.bins.is_marked(bin) == (list.head != NONE), at)?;
            listed += list.check(records, |hole| {
                let belongs = self.could_start_at(hole)
                    && header(records, hole) & HOLE != 0
                    && self.bin_of(size_at(records, hole)) == bin;
                ensure(belongs, hole)
            })?;
        }
        ensure(!after_hole && listed == holes, self.first)?;
        Ok(used_bytes)
    }
}

/// The size of a block that holds `bytes`, which is at most `isize::MAX`.
#[inline]
fn block_size(bytes: usize) -> usize {
    align_down(bytes + WORD + GRAIN - 1, GRAIN).max(SMALLEST)
}

/// Where a block goes in `free`, such that the padding before it is nothing or can be a hole.
#[inline]
fn fit(free: Range<Address>, size: usize, align: usize) -> Option<Address> {
    let spare = (free.end - free.start).checked_sub(size)?;
    if align <= GRAIN {
        return Some(free.start);
    }
    let padding = match padding_for(free.start, align) {
        padding @ 1..SMALLEST => padding + align,
        padding => padding,
    };
    (padding <= spare).then(|| free.start + padding)
}

#[inline]
fn header(records: Records<'_>, at: Address) -> usize {
    records.read(at - WORD)
}

#[inline]
fn set_header(records: Records<'_>, at: Address, header: usize) {
    records.write(at - WORD, header);
}

#[inline]
fn size_at(records: Records<'_>, at: Address) -> usize {
    align_down(header(records, at), GRAIN)
}

#[inline]
fn mark_hole(records: Records<'_>, hole: Address, size: usize) {
    set_header(records, hole, size | HOLE);
    records.write(hole + size - 2 * WORD, size);
}

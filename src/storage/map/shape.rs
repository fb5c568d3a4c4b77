//! Which values a page holds and where they lie, as arithmetic with no memory.
//!
//! A page covers a run of key indices, its *places*, in *groups* of 64. Each value is an *entry*
//! with its key's generation, at a *position* in the page. A page is one of two kinds:
//!
//! - **Direct**, when most places are taken. The position is the place.
//! - **Packed**. Each group has its entries side by side in key order, with spare positions before
//!   them. So a removal shifts only its own group, and an insertion borrows from the nearest group.

#![forbid(unsafe_code)]

use core::hint::select_unpredictable;
use core::marker::PhantomData;
use core::ops::Range;

use crate::storage::blocks::{LONGEST_BLOCK_BYTES, count_ones};

pub(super) const GROUP: usize = u64::BITS as usize;
pub(super) const GROUPS: usize = 16;

/// The sizes of the pages that hold `T`.
pub(super) struct Sizes<T>(PhantomData<T>);

/// Zeroes stand for a packed page with no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(in crate::storage) struct PageShape {
    capacity: u16,
    /// The capacity of a direct page, and else zero. One comparison then finds a direct place.
    direct: u16,
}

/// Starts every page. It has no padding.
#[repr(C)]
pub(super) struct PageHeader {
    /// A bit for each place that has a value.
    masks: [u64; GROUPS],
    /// In a packed page, zero and then the position at which each group ends.
    bounds: [u16; GROUPS + 1],
    /// The bits in each mask, since not every processor counts them quickly.
    lens: [u8; GROUPS],
    len: u16,
    shape: PageShape,
    /// In a packed page, a bit for each group that has a spare position.
    lenders: u64,
}

/// A vacant position that travels. Each entry on its way moves by one to let it pass.
#[derive(Clone, Copy)]
pub(super) struct Shift {
    pub(super) from: usize,
    pub(super) to: usize,
}

impl<T> Sizes<T> {
    pub(super) const ENTRY_BYTES: usize = size_of::<u32>() + size_of::<T>();

    /// The places of a page.
    pub(super) const SPAN: usize = match LONGEST_BLOCK_BYTES / Self::ENTRY_BYTES {
        0 => 1,
        fit if fit < GROUP * GROUPS => 1 << fit.ilog2(),
        _ => GROUP * GROUPS,
    };

    /// Keeps a page of a few values from changing its shape at every call.
    const LEAST_SPARE: usize = match 64 / Self::ENTRY_BYTES {
        fit if fit < 4 => fit,
        _ => 4,
    };

    /// A shape with room to grow, for `len` values in the places below `top`.
    pub(super) fn roomy(len: usize, top: usize) -> PageShape {
        let with_spare = |count: usize| (count + count / 4 + Self::LEAST_SPARE).min(Self::SPAN);
        if 3 * len >= 2 * top {
            PageShape::direct(with_spare(top))
        } else {
            PageShape::packed(with_spare(len))
        }
    }

    #[inline]
    pub(super) fn is_wasteful(header: &PageHeader) -> bool {
        let len = header.len();
        let spare = if header.shape.is_direct() {
            len
        } else {
            len / 2
        };
        header.shape.capacity() > len + spare + 2 * Self::LEAST_SPARE
    }

    /// For a page that is wasteful. It is no longer than the page is.
    pub(super) fn trimmed(header: &PageHeader) -> PageShape {
        let (roomy, most) = (
            Self::roomy(header.len(), header.top()),
            header.shape.capacity,
        );
        PageShape {
            capacity: roomy.capacity.min(most),
            direct: roomy.direct.min(most),
        }
    }
}

impl PageShape {
    fn direct(capacity: usize) -> Self {
        Self {
            capacity: capacity as u16,
            direct: capacity as u16,
        }
    }

    pub(super) fn packed(capacity: usize) -> Self {
        Self {
            capacity: capacity as u16,
            direct: 0,
        }
    }

    #[inline]
    pub(super) fn capacity(self) -> usize {
        self.capacity.into()
    }

    #[inline]
    pub(super) fn is_direct(self) -> bool {
        self.direct != 0
    }

    /// Whether the page is direct, and reaches as far as `place`.
    #[inline]
    pub(super) fn covers(self, place: usize) -> bool {
        place < self.direct.into()
    }
}

/// How many bits of `mask` lie below `bit`.
#[inline]
pub(super) fn rank(mask: u64, bit: usize) -> usize {
    count_ones(mask & !(u64::MAX << bit))
}

/// The numbers of the bits that are set, from the lowest.
pub(super) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let bit = (mask != 0).then_some(mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        bit
    })
}

/// For each bound but the first, one if it lies after the group.
#[inline]
fn ones_after(group: usize) -> &'static [u16; GROUPS] {
    const STEP: [[u16; GROUPS]; 2] = [[0; GROUPS], [1; GROUPS]];
    let ones = STEP.as_flattened()[GROUPS - group..].first_chunk();
    ones.expect("there is such a group")
}

#[inline]
fn split(place: usize) -> (usize, usize) {
    (place / GROUP % GROUPS, place % GROUP)
}

impl PageHeader {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub(super) fn shape(&self) -> PageShape {
        self.shape
    }

    #[inline]
    pub(super) fn mask(&self, group: usize) -> u64 {
        self.masks[group]
    }

    /// One more than the highest place that has a value.
    pub(super) fn top(&self) -> usize {
        let last = self.masks.iter().rposition(|&mask| mask != 0);
        last.map_or(0, |group| {
            group * GROUP + self.masks[group].ilog2() as usize + 1
        })
    }

    /// The positions of a group's entries, in a packed page.
    #[inline]
    pub(super) fn packed_range(&self, group: usize) -> Range<usize> {
        let end = usize::from(self.bounds[group + 1]);
        end - usize::from(self.lens[group])..end
    }

    #[inline]
    pub(super) fn packed_position(
        &self,
        place: usize,
        count_ones: impl FnOnce(u64) -> usize,
    ) -> Option<usize> {
        let (group, bit) = split(place);
        let from_here = self.masks[group] >> bit;
        (from_here & 1 == 1).then(|| usize::from(self.bounds[group + 1]) - count_ones(from_here))
    }

    #[inline]
    pub(super) fn position(&self, place: usize) -> Option<usize> {
        if self.shape.is_direct() {
            let (group, bit) = split(place);
            (self.masks[group] >> bit & 1 == 1).then_some(place)
        } else {
            self.packed_position(place, count_ones)
        }
    }

    /// Like [`position`](Self::position), for a rare path.
    #[cold]
    #[inline(never)]
    pub(super) fn position_apart(&self, place: usize) -> Option<usize> {
        self.position(place)
    }

    /// The places that have a value now, in order. It does not borrow the header.
    pub(super) fn places(&self) -> impl Iterator<Item = usize> + use<> {
        let groups = self.masks.into_iter().enumerate();
        groups.flat_map(|(group, mask)| bits(mask).map(move |bit| group * GROUP + bit))
    }

    #[inline]
    pub(super) fn has_room_for(&self, place: usize) -> bool {
        self.shape.covers(place) || !self.shape.is_direct() && self.len < self.shape.capacity
    }

    /// Takes a vacant place for which there is room. Its position is free after the shift.
    #[inline]
    pub(super) fn occupy(&mut self, place: usize) -> (usize, Option<Shift>) {
        let (group, bit) = split(place);
        let opened = if self.shape.is_direct() {
            (place, None)
        } else {
            let shift = self.open(group, bit);
            (shift.to, Some(shift))
        };
        self.masks[group] |= 1 << bit;
        self.lens[group] += 1;
        self.len += 1;
        opened
    }

    /// Gives up a place that has a value at `position`.
    #[inline]
    pub(super) fn vacate(&mut self, place: usize, position: usize) -> Option<Shift> {
        let (group, bit) = split(place);
        let shift = (!self.shape.is_direct()).then(|| Shift {
            from: position,
            to: self.packed_range(group).start,
        });
        self.lenders |= 1 << group;
        self.masks[group] &= !(1 << bit);
        self.lens[group] -= 1;
        self.len -= 1;
        shift
    }

    /// Brings the nearest spare position to where a bit's entry belongs. Which group has one follows
    /// no pattern, so there is no branch.
    #[inline]
    fn open(&mut self, group: usize, bit: usize) -> Shift {
        let position = usize::from(self.bounds[group + 1]) - count_ones(self.masks[group] >> bit);
        let up = (self.lenders >> group).trailing_zeros() as usize;
        let down = (self.lenders << (63 - group)).leading_zeros() as usize;
        let is_below = down <= up;
        let lender = select_unpredictable(is_below, group.wrapping_sub(down), group + up) % GROUPS;
        // The groups between are full, so all that moves lies side by side.
        let spare = usize::from(self.bounds[lender])..self.packed_range(lender).start;
        self.lenders ^= u64::from(spare.end - spare.start == 1) << lender;
        // Each bound after the group rises and each after the lender falls, so only those between
        // change.
        let (rises, falls) = (ones_after(group), ones_after(lender));
        let ends = (self.bounds.last_chunk_mut::<GROUPS>()).expect("it has one more");
        *ends = core::array::from_fn(|at| ends[at] + rises[at] - falls[at]);
        Shift {
            from: select_unpredictable(is_below, spare.end - 1, spare.start),
            to: position - usize::from(is_below),
        }
    }

    fn find_lenders(&self) -> u64 {
        let has_spare = |&group: &usize| self.packed_range(group).start > self.bounds[group].into();
        (0..GROUPS).filter(has_spare).map(|group| 1 << group).sum()
    }

    /// Whether the shape has a position for each value.
    pub(super) fn fits(&self, shape: PageShape) -> bool {
        let needed = if shape.is_direct() {
            self.top()
        } else {
            self.len()
        };
        needed <= shape.capacity()
    }

    /// Takes a shape that fits, and shares its spare positions evenly among the groups.
    pub(super) fn reshape(&mut self, shape: PageShape) {
        let (spare, mut below) = (shape.capacity() - self.len(), 0);
        for group in 0..GROUPS {
            self.bounds[group] = (below + spare * group / GROUPS) as u16;
            below += usize::from(self.lens[group]);
        }
        self.bounds[GROUPS] = shape.capacity;
        self.lenders = self.find_lenders();
        self.shape = shape;
    }

    /// Whether a header of unknown origin agrees with itself, and stays within `span` places.
    pub(super) fn is_sound(&self, span: usize) -> bool {
        let shape = self.shape;
        let is_counted = |group: usize| self.masks[group].count_ones() == self.lens[group].into();
        let is_in_order = |group: usize| {
            let capacity = self.bounds[group + 1].checked_sub(self.bounds[group]);
            capacity >= Some(self.lens[group].into())
        };
        let has_positions = if shape.is_direct() {
            shape.direct == shape.capacity
        } else {
            (self.bounds[0], self.bounds[GROUPS]) == (0, shape.capacity)
                && (0..GROUPS).all(is_in_order)
                && self.lenders == self.find_lenders()
        };
        (0..GROUPS).all(is_counted)
            && self.lens.iter().map(|&len| u16::from(len)).sum::<u16>() == self.len
            && self.top().max(shape.capacity()) <= span
            && has_positions
            && self.fits(shape)
    }
}

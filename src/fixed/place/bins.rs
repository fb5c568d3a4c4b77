//! Segregated lists of holes, in log-linear bins like TLSF's, with a bitmap of those that are not
//! empty.

use core::hint::select_unpredictable;

use super::list::InBandList;
use super::strategy::GRAIN;
use crate::fixed::backing::{Address, NONE, Records};

/// Each doubling of size has two to this power of bins.
const FINENESS: u32 = 3;

/// The index of a list. Every hole in a bin is larger than all those in the bins before it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct HoleBin(usize);

impl HoleBin {
    const COUNT: usize = u128::BITS as usize;
    pub(super) const FIRST: Self = Self(0);

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// One bin for each size below 256, then eight for each doubling. The last takes all the rest.
    #[inline]
    pub(super) fn of(size: usize) -> Self {
        let grains = size / GRAIN;
        let shift = (grains | 1 << FINENESS).ilog2() - FINENESS;
        Self((((shift as usize) << FINENESS) + (grains >> shift)).min(Self::COUNT - 1))
    }
}

#[derive(Clone)]
pub(super) struct HoleBins {
    occupied: [u64; 2],
    lists: [InBandList; HoleBin::COUNT],
}

impl HoleBins {
    pub(super) const EMPTY: Self = Self {
        occupied: [0; 2],
        lists: [InBandList::EMPTY; HoleBin::COUNT],
    };

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.occupied[0] | self.occupied[1] == 0
    }

    #[inline]
    pub(super) fn list(&self, bin: HoleBin) -> InBandList {
        self.lists[bin.0]
    }

    /// Whether the bitmap says that `bin` has a hole.
    pub(super) fn is_marked(&self, bin: HoleBin) -> bool {
        self.occupied[bin.0 / 64] >> (bin.0 % 64) & 1 == 1
    }

    /// The first bin after `bin` that has a hole.
    #[inline]
    pub(super) fn occupied_after(&self, bin: HoleBin) -> Option<HoleBin> {
        let ([low, high], later) = (self.occupied, !1 << (bin.0 % 64));
        let (low, high) = select_unpredictable(bin.0 < 64, (low & later, high), (0, high & later));
        let (word, first) = select_unpredictable(low != 0, (low, 0), (high, 64));
        (word != 0).then(|| HoleBin(first + word.trailing_zeros() as usize))
    }

    #[inline]
    pub(super) fn add(&mut self, records: Records<'_>, bin: HoleBin, hole: Address) {
        self.lists[bin.0].push(records, hole);
        self.occupied[bin.0 / 64] |= 1 << (bin.0 % 64);
    }

    #[inline]
    pub(super) fn remove(&mut self, records: Records<'_>, bin: HoleBin, hole: Address) {
        let list = &mut self.lists[bin.0];
        list.remove(records, hole);
        self.occupied[bin.0 / 64] ^= u64::from(list.head == NONE) << (bin.0 % 64);
    }
}

//! The nodes of the ranges that no block has, and TLSF's bins of those that are free.
//!
//! Up to 64 units each length has a bin. Above that, each doubling has 32. A bitmap finds the first bin
//! that is not empty.
//!
//! Whether a bin has another member cannot be predicted, so nothing branches on it: a write to a
//! neighbour that is not there goes to the node [`HoleId::NONE`].

use alloc::boxed::Box;
use core::hint::select_unpredictable;
use core::iter::successors;
use core::ops::{Index, IndexMut};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::list::Node;
use super::units::{Extent, Units};
use crate::error::Error;
use crate::fallible::try_boxed_array;
use crate::memory::Array;

const SUBCLASS_BITS: u32 = 5;
const CLASSES: usize = (u32::BITS << SUBCLASS_BITS) as usize;
const WORD_BITS: usize = u64::BITS as usize;
const WORDS: usize = CLASSES / WORD_BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HoleId(pub(super) u32);

impl HoleId {
    pub(super) const NONE: Self = Self(0);
    /// The destination of a copy in pieces.
    pub(super) const RESERVED: Self = Self(1);
    pub(super) const FIRST: Self = Self(2);
    /// No id has this bit. In a node's `before`, it says that the range is in no bin.
    pub(super) const UNBINNED: u32 = 1 << 31;
}

#[derive(Clone, Copy)]
pub(super) struct Hole {
    pub(super) extent: Extent,
    /// The nodes below and above it.
    pub(super) links: [Node; 2],
    /// Its neighbours in its bin. A range in flight has its frame here, and the next of its queue.
    pub(super) before: HoleId,
    pub(super) after: HoleId,
}

impl Hole {
    pub(super) const VACANT: Self = Self {
        extent: Extent::EMPTY,
        links: [Node::NONE; 2],
        before: HoleId(HoleId::UNBINNED),
        after: HoleId::NONE,
    };

    #[inline]
    pub(super) fn is_free(&self) -> bool {
        self.before.0 < HoleId::UNBINNED
    }
}

/// The lengths of one bin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SizeClass(usize);

impl SizeClass {
    #[inline]
    pub(super) fn of(len: Units) -> Self {
        let shift = (len.0 | 1 << SUBCLASS_BITS).ilog2() - SUBCLASS_BITS;
        // The remainder changes nothing, and spares each use its check of the bounds.
        Self(((shift << SUBCLASS_BITS) + (len.0 >> shift)) as usize % CLASSES)
    }

    #[inline]
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

pub(super) struct Bin {
    first: HoleId,
    /// No hole of the bin is longer. Atomic so that a search through `&self` can tighten it.
    ceiling: AtomicU32,
}

impl Clone for Bin {
    fn clone(&self) -> Self {
        Self {
            first: self.first,
            ceiling: AtomicU32::new(self.ceiling.load(Relaxed)),
        }
    }
}

pub(super) type Bins = [Bin; CLASSES];

#[derive(Clone, Copy)]
pub(super) struct BinSummary {
    /// A bit for each bin that has a hole.
    classes: [u64; WORDS],
    /// The number of holes in the bins.
    pub(super) len: u32,
    /// The nodes that are not in use, linked by `after`.
    pub(super) vacant: HoleId,
}

pub(super) struct Holes {
    pub(super) nodes: Array<Hole>,
    pub(super) bins: Box<Bins>,
    pub(super) summary: BinSummary,
}

impl Holes {
    pub(super) fn new(capacity: usize) -> Result<Self, Error> {
        let mut nodes = Array::with_capacity(capacity + HoleId::FIRST.0 as usize)?;
        nodes.reserve_for(HoleId::FIRST.0 as usize)?;
        (0..HoleId::FIRST.0).for_each(|_| nodes.push(Hole::VACANT));
        Ok(Self {
            nodes,
            bins: Self::empty_bins()?,
            summary: BinSummary {
                classes: [0; _],
                len: 0,
                vacant: HoleId::NONE,
            },
        })
    }

    pub(super) fn empty_bins() -> Result<Box<Bins>, Error> {
        try_boxed_array(|| Bin {
            first: HoleId::NONE,
            ceiling: AtomicU32::new(0),
        })
    }

    /// Sees to it that so many nodes can be in use, so that a free cannot fail.
    pub(super) fn reserve_for(&mut self, nodes: usize) -> Result<(), Error> {
        self.nodes.reserve_for(self.len_for(nodes))
    }

    pub(super) fn len_for(&self, nodes: usize) -> usize {
        (nodes + HoleId::FIRST.0 as usize).min(self.nodes.capacity())
    }

    /// A node for a range that is in no bin yet.
    #[inline]
    pub(super) fn add(&mut self, extent: Extent) -> HoleId {
        let id = self.summary.vacant;
        if id == HoleId::NONE {
            self.nodes.push(Hole {
                extent,
                ..Hole::VACANT
            });
            return HoleId(self.nodes.len() as u32 - 1);
        }
        let node = &mut self[id];
        node.extent = extent;
        self.summary.vacant = node.after;
        id
    }

    /// Gives up a node that is in no bin.
    #[inline]
    pub(super) fn remove(&mut self, id: HoleId) {
        let after = core::mem::replace(&mut self.summary.vacant, id);
        let node = &mut self[id];
        (node.before, node.after, node.extent) = (Hole::VACANT.before, after, Extent::EMPTY);
    }

    #[inline(always)]
    pub(super) fn bin(&mut self, id: HoleId) {
        let len = self[id].extent.len();
        self.bin_in(SizeClass::of(len), id, len);
    }

    #[inline(always)]
    fn bin_in(&mut self, SizeClass(class): SizeClass, id: HoleId, len: Units) {
        let bin = &mut self.bins[class];
        let after = core::mem::replace(&mut bin.first, id);
        let ceiling = bin.ceiling.get_mut();
        *ceiling = select_unpredictable(after == HoleId::NONE, len.0, len.0.max(*ceiling));
        self[after].before = id;
        let node = &mut self[id];
        (node.before, node.after) = (HoleId::NONE, after);
        self.summary.classes[class / WORD_BITS % WORDS] |= 1 << (class % WORD_BITS);
        self.summary.len += 1;
    }

    #[inline(always)]
    pub(super) fn unbin(&mut self, id: HoleId) {
        self.unlink(self[id]);
    }

    #[inline(always)]
    fn unlink(
        &mut self,
        Hole {
            extent,
            before,
            after,
            ..
        }: Hole,
    ) {
        let SizeClass(class) = SizeClass::of(extent.len());
        self[before].after = after;
        self[after].before = before;
        let first = &mut self.bins[class].first;
        *first = select_unpredictable(before == HoleId::NONE, after, *first);
        self.summary.classes[class / WORD_BITS % WORDS] &=
            !(u64::from(*first == HoleId::NONE) << (class % WORD_BITS));
        self.summary.len -= 1;
    }

    /// Gives a hole in a bin another range.
    #[inline(always)]
    pub(super) fn set_extent(&mut self, id: HoleId, extent: Extent) {
        let class = SizeClass::of(extent.len());
        let node = &mut self[id];
        let old = *node;
        node.extent = extent;
        if class == SizeClass::of(old.extent.len()) {
            let ceiling = self.bins[class.0].ceiling.get_mut();
            *ceiling = extent.len().0.max(*ceiling);
        } else {
            self.unlink(old);
            self.bin_in(class, id, extent.len());
        }
    }

    /// The lowest class that may have a hole of `len`, by the ceiling of its own class.
    #[inline]
    pub(super) fn least_class_for(&self, len: Units) -> SizeClass {
        let SizeClass(own) = SizeClass::of(len);
        SizeClass(own + usize::from(self.bins[own].ceiling.load(Relaxed) < len.0))
    }

    /// The lowest class from `least` up that has a hole.
    #[inline]
    pub(super) fn first_from(&self, SizeClass(least): SizeClass) -> Option<SizeClass> {
        let (classes, mut word) = (&self.summary.classes, least / WORD_BITS);
        let mut bits = classes.get(word)? & (!0 << (least % WORD_BITS));
        while bits == 0 {
            word += 1;
            bits = *classes.get(word)?;
        }
        Some(SizeClass(word * WORD_BITS + bits.trailing_zeros() as usize))
    }

    /// The highest class below `end` that has a hole.
    #[inline]
    pub(super) fn last_below(&self, SizeClass(end): SizeClass) -> Option<SizeClass> {
        let (classes, mut word) = (&self.summary.classes, end / WORD_BITS);
        let mut bits = classes[word] & !(!0 << (end % WORD_BITS));
        while bits == 0 {
            word = word.checked_sub(1)?;
            bits = classes[word];
        }
        Some(SizeClass(word * WORD_BITS + bits.ilog2() as usize))
    }

    #[inline]
    pub(super) fn highest_class(&self) -> Option<SizeClass> {
        self.last_below(SizeClass::of(Units::MAX).next())
    }

    #[inline]
    pub(super) fn first(&self, SizeClass(class): SizeClass) -> HoleId {
        self.bins[class].first
    }

    /// The holes of one bin, the newest first.
    #[inline]
    pub(super) fn in_class(&self, class: SizeClass) -> impl Iterator<Item = HoleId> {
        let is_hole = |id: &HoleId| *id != HoleId::NONE;
        successors(Some(self.first(class)).filter(is_hole), move |&id| {
            Some(self[id].after).filter(is_hole)
        })
    }

    /// The longest hole of a bin that has one. The search ends at a hole that reaches the ceiling.
    pub(super) fn longest_in(&self, class: SizeClass) -> HoleId {
        let (ceiling, mut longest) = (&self.bins[class.0].ceiling, self.first(class));
        for id in self.in_class(class) {
            if self[id].extent.len().0 == ceiling.load(Relaxed) {
                return id;
            } else if self[id].extent.len() > self[longest].extent.len() {
                longest = id;
            }
        }
        ceiling.store(self[longest].extent.len().0, Relaxed);
        longest
    }

    /// Whether the bins, their ceilings and the bitmap agree with the nodes.
    pub(super) fn are_consistent(&self) -> bool {
        let mut listed = 0;
        let bins_agree = (0..CLASSES).map(SizeClass).all(|class| {
            let (mut last, ceiling) = (HoleId::NONE, self.bins[class.0].ceiling.load(Relaxed));
            let is_linked = self.in_class(class).take(self.nodes.len()).all(|id| {
                let len = self[id].extent.len();
                listed += 1;
                self[id].before == core::mem::replace(&mut last, id)
                    && SizeClass::of(len) == class
                    && (1..=ceiling).contains(&len.0)
            });
            is_linked && (self.first_from(class) == Some(class)) == (last != HoleId::NONE)
        });
        bins_agree && listed == self.summary.len
    }
}

impl Index<HoleId> for Holes {
    type Output = Hole;

    #[inline]
    fn index(&self, HoleId(id): HoleId) -> &Hole {
        &self.nodes[id as usize]
    }
}

impl IndexMut<HoleId> for Holes {
    #[inline]
    fn index_mut(&mut self, HoleId(id): HoleId) -> &mut Hole {
        &mut self.nodes[id as usize]
    }
}

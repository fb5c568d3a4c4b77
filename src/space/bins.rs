//! Holes by size: one ring for each size class, and a bitmap of the rings in use.
//!
//! Up to 1 KiB each length is a class. Above that, each doubling has 32 classes.
//!
//! Whether a block has a hole, or a ring another member, cannot be predicted, so nothing branches
//! on either. Each ring runs through a record of its own, its head, and taking out a hole that is
//! not there writes to the head of the class that no hole has.

use alloc::boxed::Box;
use core::hint::select_unpredictable;
use core::iter;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::record::{BIN_HEADS, BlockId, Records};
use super::units::Units;
use crate::error::Error;
use crate::fallible::try_boxed_array;
use crate::mirror::mirror;

const SUBCLASS_BITS: u32 = 5;
const CLASSES: usize = BIN_HEADS as usize;
const WORD_BITS: usize = u64::BITS as usize;
/// A power of two, so that any id finds a word without a check.
const WORDS: usize = CLASSES.div_ceil(WORD_BITS).next_power_of_two();

/// A range of hole lengths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Class(usize);

impl Class {
    #[inline]
    pub(super) fn of(len: Units) -> Self {
        let shift = (len.0 | 1 << SUBCLASS_BITS).ilog2() - SUBCLASS_BITS;
        Self(((shift << SUBCLASS_BITS) + (len.0 >> shift)) as usize)
    }

    #[inline]
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    #[inline]
    fn head(self) -> BlockId {
        BlockId(self.0 as u32)
    }
}

/// Which end of its list a hole joins. Searches start at the front.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Front,
    Back,
}

/// No hole of the class is longer. Atomic so that a search through `&self` can tighten it.
#[derive(Default)]
struct Ceiling(AtomicU32);

impl Clone for Ceiling {
    fn clone(&self) -> Self {
        Self(AtomicU32::new(self.0.load(Relaxed)))
    }
}

pub(super) struct Bins {
    ceilings: Box<[Ceiling; CLASSES]>,
    /// One bit for each class that has a hole.
    classes: [u64; WORDS],
    len: usize,
}

mirror!(Bins {
    mirror: ceilings;
    clone: classes, len;
});

impl Bins {
    pub(super) const RESERVED_BYTES: usize = size_of::<[Ceiling; CLASSES]>();

    pub(super) fn new() -> Result<Self, Error> {
        Ok(Self {
            ceilings: try_boxed_array(Ceiling::default)?,
            classes: [0; _],
            len: 0,
        })
    }

    /// The number of holes.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, records: &mut Records, owner: BlockId, len: Units, end: End) {
        let class = Class::of(len);
        let head = class.head();
        let (prev, next) = match end {
            End::Front => (head, core::mem::replace(&mut records[head].bin_next, owner)),
            End::Back => (core::mem::replace(&mut records[head].bin_prev, owner), head),
        };
        match end {
            End::Front => records[next].bin_prev = owner,
            End::Back => records[prev].bin_next = owner,
        }
        let record = &mut records[owner];
        (record.bin_prev, record.bin_next) = (prev, next);
        let ceiling = self.ceilings[class.0].0.get_mut();
        *ceiling = select_unpredictable(prev == next, len.0, len.0.max(*ceiling));
        self.classes[class.0 / WORD_BITS] |= 1 << (class.0 % WORD_BITS);
        self.len += 1;
    }

    /// Takes out the hole after `owner`, if there is one. The owner's own links are then stale.
    #[inline(always)]
    pub(super) fn remove(&mut self, records: &mut Records, owner: BlockId) {
        let (prev, next) = (records[owner].bin_prev, records[owner].bin_next);
        records[prev].bin_next = next;
        records[next].bin_prev = prev;
        // Only a head is left alone in its ring.
        let class = prev.0 as usize;
        self.classes[class / WORD_BITS % WORDS] &=
            !(u64::from(prev == next) << (class % WORD_BITS));
        self.len -= usize::from(prev != BlockId::NONE);
    }

    /// The lowest class that may have a hole of `len`, by the ceiling of its own class.
    #[inline]
    pub(super) fn least_class_for(&self, len: Units) -> Class {
        let own = Class::of(len);
        Class(own.0 + usize::from(self.ceiling(own) < len))
    }

    /// The owner of the first hole in `class`, which has one.
    #[inline]
    pub(super) fn front(records: &Records, class: Class) -> BlockId {
        records[class.head()].bin_next
    }

    /// The lowest class from `least` up that has a hole.
    #[inline]
    pub(super) fn first_from(&self, Class(least): Class) -> Option<Class> {
        let mut word = least / WORD_BITS;
        let mut bits = self.classes.get(word)? & (!0 << (least % WORD_BITS));
        while bits == 0 {
            word += 1;
            bits = *self.classes.get(word)?;
        }
        Some(Class(word * WORD_BITS + bits.trailing_zeros() as usize))
    }

    /// The classes that have a hole, longest first.
    pub(super) fn descending(&self) -> impl Iterator<Item = Class> {
        self.classes
            .iter()
            .enumerate()
            .rev()
            .flat_map(|(word, &bits)| {
                let mut bits = bits;
                iter::from_fn(move || {
                    let bit = bits.checked_ilog2()?;
                    bits ^= 1 << bit;
                    Some(Class(word * WORD_BITS + bit as usize))
                })
            })
    }

    /// The owners of the holes in `class`, front first.
    #[inline]
    pub(super) fn owners(&self, records: &Records, class: Class) -> impl Iterator<Item = BlockId> {
        let mut next = Self::front(records, class);
        iter::from_fn(move || {
            let owner = Some(next).filter(|&id| id != class.head())?;
            next = records[owner].bin_next;
            Some(owner)
        })
    }

    /// A length that no hole in `class` exceeds.
    #[inline]
    pub(super) fn ceiling(&self, class: Class) -> Units {
        Units(self.ceilings[class.0].0.load(Relaxed))
    }

    /// The longest hole in `class`. The search ends at the first hole that reaches the ceiling.
    pub(super) fn longest(&self, records: &Records, class: Class) -> Units {
        let ceiling = self.ceiling(class);
        let mut longest = Units::ZERO;
        for owner in self.owners(records, class) {
            longest = longest.max(records.hole_after(owner).len());
            if longest == ceiling {
                break;
            }
        }
        self.ceilings[class.0].0.store(longest.0, Relaxed);
        longest
    }

    /// Whether the rings, the ceilings and the bitmap agree with the records.
    pub(super) fn is_consistent(&self, records: &Records) -> bool {
        let mut listed = 0;
        let rings_agree = (0..CLASSES).map(Class).all(|class| {
            let mut last = class.head();
            let linked = self.owners(records, class).all(|owner| {
                let len = records.hole_after(owner).len();
                listed += 1;
                records[owner].bin_prev == core::mem::replace(&mut last, owner)
                    && Class::of(len) == class
                    && (Units(1)..=self.ceiling(class)).contains(&len)
            });
            let marked = self.classes[class.0 / WORD_BITS] >> (class.0 % WORD_BITS) & 1 == 1;
            linked && records[class.head()].bin_prev == last && marked == (last != class.head())
        });
        let above = |&id: &BlockId| Some(records[id].next).filter(|&id| id != BlockId::EDGE);
        let rest_is_unlinked = iter::successors(Some(BlockId::EDGE), above)
            .filter(|&id| records.hole_after(id).is_empty())
            .all(|id| [records[id].bin_prev, records[id].bin_next] == [BlockId::NONE; 2]);
        rings_agree && listed == self.len && rest_is_unlinked
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::space::picture::block;
    use crate::space::{Offset, Space};

    #[test]
    fn every_length_has_a_class_and_the_last_class_is_used() {
        assert_eq!(Class::of(Units::MAX), Class(CLASSES - 1));
    }

    #[test]
    fn search_skips_a_class_whose_holes_are_all_too_short() {
        let space = Space::drawn("_129 1");
        let own = Class::of(Units(129));
        let least = [128, 129, 130].map(|len| space.bins.least_class_for(Units(len)));
        assert_eq!(least, [own, own, own.next()]);
    }

    #[test]
    fn each_disagreement_with_the_records_is_seen() {
        let corruptions: [fn(&mut Bins, &mut Records); _] = [
            |_, records| records[block(0)].bin_prev = block(1),
            |_, records| records[block(0)].end = Offset(2),
            |bins, _| *bins.ceilings[3].0.get_mut() = 2,
            |_, records| records[Class(3).head()].bin_prev = block(1),
            |_, records| records[block(1)].bin_next = block(0),
            |bins, _| bins.classes[0] |= 1 << 5,
            |bins, _| bins.len += 1,
            |bins, _| bins.classes[0] = 0,
        ];
        for (index, corrupt) in corruptions.into_iter().enumerate() {
            let mut space = Space::drawn("1 _3 1");
            corrupt(&mut space.bins, &mut space.records);
            assert!(!space.bins.is_consistent(&space.records), "{index}");
        }
    }
}

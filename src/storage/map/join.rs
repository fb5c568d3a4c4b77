//! Walks the keys that several maps have in common, by intersecting their bitmaps 64 key indices at a time.
//!
//! Invariant: a join visits each index of its range at most once, and the joins that share columns
//! have disjoint ranges. So no two of their items point to the same value.

#![allow(unsafe_code)]

use core::fmt;
use core::hint::cold_path;
use core::iter::FusedIterator;
use core::marker::PhantomData;
use core::num::NonZero;
use core::ops::Range;

#[cfg(feature = "rayon")]
use rayon::iter::ParallelIterator;

use super::column::STRIDE;
use super::member::Member;
use super::pages::RawKey;
#[cfg(feature = "rayon")]
use super::shape::bits;

/// Iterates over the keys that match all `members`, in the order of their slots.
///
/// Each item is the key and the members' items. [`Member`] lists what a member can be. At least one
/// must be neither optional nor `without`, or the program does not build. The order of the members
/// does not matter for speed. `for_each` and `fold` run faster than a `for` loop.
///
/// ```
/// use reloc_heap::Heap;
/// use reloc_heap::storage::{ComponentMap, join, optional, without};
///
/// let (mut heap, mut entities) = (Heap::new(1 << 20)?, slotmap::SlotMap::new());
/// let [orc, elf, statue] = [(); 3].map(|()| entities.insert(()));
/// let mut health = ComponentMap::new();
/// let (mut armour, mut invulnerable) = (ComponentMap::new(), ComponentMap::new());
/// for entity in [orc, elf, statue] {
///     health.insert(&mut heap, entity, 100)?;
/// }
/// armour.insert(&mut heap, orc, 8)?;
/// invulnerable.insert(&mut heap, statue, ())?;
///
/// let mut health = health.view_mut(&heap);
/// let (armour, invulnerable) = (armour.view(&heap), invulnerable.view(&heap));
/// join((&mut health, optional(&armour), without(&invulnerable)))
///     .for_each(|(_entity, (health, armour, ()))| *health -= 30 - armour.unwrap_or(&0));
/// assert_eq!([health[orc], health[elf], health[statue]], [78, 70, 100]);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
///
/// ```compile_fail,E0080
/// # use reloc_heap::storage::{ComponentMap, join, optional};
/// # let heap = reloc_heap::Heap::new(1024).unwrap();
/// # let armour = ComponentMap::<slotmap::DefaultKey, u32>::new();
/// join((optional(armour.view(&heap)),)); // No member says which keys to visit.
/// ```
#[inline]
pub fn join<M: Member>(members: M) -> Join<M> {
    let columns = members.into_columns();
    // SAFETY: the members are used up, so this is the only join of these columns.
    unsafe { Join::over(columns, 0..M::end(columns)) }
}

/// Like [`join`], on rayon's threads. `collect` keeps the order of the keys.
///
/// ```
/// use rayon::prelude::*;
/// use reloc_heap::storage::{ComponentMap, par_join};
///
/// let (mut heap, mut entities) = (reloc_heap::Heap::new(1 << 20)?, slotmap::SlotMap::new());
/// let (mut heights, mut speeds) = (ComponentMap::new(), ComponentMap::new());
/// for _ in 0..10_000 {
///     let entity = entities.insert(());
///     heights.insert(&mut heap, entity, 10)?;
///     speeds.insert(&mut heap, entity, -3)?;
/// }
/// par_join((heights.view_mut(&heap), speeds.view(&heap)))
///     .for_each(|(_entity, (height, speed))| *height += speed);
/// assert_eq!(heights.values(&heap).sum::<i32>(), 70_000);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
#[cfg(feature = "rayon")]
pub fn par_join<M>(members: M) -> impl ParallelIterator<Item = (M::Key, M::Item)>
where
    M: Member<Key: Send, Item: Send>,
{
    let columns = members.into_columns();
    rayon::iter::split(0..M::end(columns), move |indices| {
        halve::<M>(columns, indices)
    })
    .flat_map_iter(move |indices| {
        JoinBatch::<M>::within(columns, indices).flat_map(move |batch| {
            // SAFETY: the ranges are disjoint, so no other batch has these bits.
            let nothing_more = unsafe { Join::over(columns, 0..0) };
            Join {
                batch,
                ..nothing_more
            }
        })
    })
}

/// Cuts key indices in two, each with a share of the matches, unless there is at most one.
///
/// Rayon cuts only a few times for each thread. So few matches, whose jobs may be heavy, are counted
/// and shared evenly, wherever their keys lie.
#[cfg(feature = "rayon")]
fn halve<M: Member>(columns: M::Columns, indices: Range<u64>) -> (Range<u64>, Option<Range<u64>>) {
    const COUNTED_BATCHES: usize = 128;
    let mut batches = JoinBatch::<M>::within(columns, indices.clone());
    let (mut counted, mut matches) = ([(0, 0); COUNTED_BATCHES], 0);
    for (entry, batch) in counted.iter_mut().zip(&mut batches) {
        *entry = (batch.first, batch.direct | batch.packed);
        matches += entry.1.count_ones() as usize;
    }
    let (start, end) = (indices.start.max(counted[0].0), indices.end);
    let middle = if batches.next().is_some() {
        // A cut that took off only a few far keys would be wasted.
        let lower = |end: &u64| Some(start.midpoint(*end) / M::WIDTH * M::WIDTH);
        core::iter::successors(lower(&end), lower).find(|&middle| {
            let mut above = JoinBatch::<M>::within(columns, middle..end);
            above.nth(COUNTED_BATCHES / 2).is_some()
        })
    } else {
        let mut found = (counted.iter())
            .flat_map(|&(first, mask)| bits(mask).map(move |bit| first + bit as u64));
        found.nth(matches / 2).filter(|_| matches > 1)
    };
    (
        start..middle.unwrap_or(end),
        middle.map(|middle| middle..end),
    )
}

/// The iterator that [`join`] returns, as does the `iter` of a map or its view.
#[must_use = "iterators are lazy"]
pub struct Join<M: Member> {
    columns: M::Columns,
    batch: JoinBatch<M>,
    /// The indices of the batches to come.
    rest: Range<u64>,
    borrows: PhantomData<M>,
}

/// One run of each member, for the same indices.
struct JoinBatch<M: Member> {
    runs: M::Runs,
    first: u64,
    /// The bits that are still to be visited, if every run is direct.
    direct: u64,
    /// The same, if not.
    packed: u64,
}

impl<M: Member> Join<M> {
    /// # Safety
    /// No other join of the columns visits these indices, and `M::WIDTH` divides both ends.
    #[inline]
    unsafe fn over(columns: M::Columns, indices: Range<u64>) -> Self {
        const {
            assert!(
                M::CAN_LEAD,
                "a join needs a member that is neither optional nor without"
            );
        }
        let batch = JoinBatch {
            runs: M::NO_RUNS,
            first: 0,
            direct: 0,
            packed: 0,
        };
        Self {
            columns,
            batch,
            rest: indices,
            borrows: PhantomData,
        }
    }

    #[inline]
    fn begin(&mut self, batch: JoinBatch<M>) {
        self.rest.start = batch.first + M::WIDTH;
        self.batch = batch;
    }
}

impl<M: Member> JoinBatch<M> {
    /// The first batch that may have a match.
    ///
    /// # Safety
    /// `M::WIDTH` divides the start of the indices.
    #[inline]
    unsafe fn first_of(columns: M::Columns, indices: Range<u64>) -> Option<Self> {
        let mut first = indices.start;
        while first < indices.end {
            // SAFETY: the width divides the start, and whatever `seek` skips to.
            let (mask, runs) = unsafe { M::load(columns, first, M::WIDTH) };
            if mask != 0 {
                let direct = if M::is_direct(runs) { mask } else { 0 };
                if direct != 0 && M::WIDTH == u64::BITS.into() {
                    M::prefetch_next_page(columns, first);
                }
                let packed = mask ^ direct;
                return Some(Self {
                    runs,
                    first,
                    direct,
                    packed,
                });
            }
            first = M::seek(columns, first + M::WIDTH);
        }
        None
    }

    /// The batches that may have a match among `indices`, which can start and end within a run.
    #[cfg(feature = "rayon")]
    #[inline]
    fn within(columns: M::Columns, indices: Range<u64>) -> impl Iterator<Item = Self> {
        let mut first = indices.start / M::WIDTH * M::WIDTH;
        let batches = core::iter::from_fn(move || {
            // SAFETY: the width divides the first index of each run.
            let mut batch = unsafe { Self::first_of(columns, first..indices.end) }?;
            first = batch.first + M::WIDTH;
            let bits_from = |index: u64| {
                u64::MAX.unbounded_shl(index.saturating_sub(batch.first).min(64) as u32)
            };
            let inside = bits_from(indices.start) & !bits_from(indices.end);
            (batch.direct, batch.packed) = (batch.direct & inside, batch.packed & inside);
            Some(batch)
        });
        batches.filter(|batch| batch.direct | batch.packed != 0)
    }

    /// Keeps `next` short, and takes no reference to the join, which can then stay in registers.
    ///
    /// # Safety
    /// As for `first_of`.
    #[inline(never)]
    unsafe fn first_of_apart(columns: M::Columns, indices: Range<u64>) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::first_of(columns, indices) }
    }

    /// Takes the lowest bit of one mask. Gives `None` if there is none, and else the item if the
    /// generations match.
    #[inline]
    fn visit_next<const DIRECT: bool>(&mut self) -> Option<Option<(M::Key, M::Item)>> {
        let mask = if DIRECT {
            &mut self.direct
        } else {
            &mut self.packed
        };
        let bit = NonZero::new(*mask)?.trailing_zeros();
        *mask &= *mask - 1;
        // SAFETY: the bit was just taken from the mask.
        Some(unsafe { self.visit::<DIRECT>(bit as usize) })
    }

    /// # Safety
    /// The bit was in the mask that `DIRECT` picks, and comes once.
    #[inline]
    unsafe fn visit<const DIRECT: bool>(&self, bit: usize) -> Option<(M::Key, M::Item)> {
        // SAFETY: the caller's promise.
        unsafe {
            let generation = M::generation::<DIRECT>(self.runs, bit)?;
            let item = M::fetch::<DIRECT>(self.runs, bit, generation)?;
            let index = self.first as u32 + bit as u32;
            Some((RawKey { index, generation }.typed(), item))
        }
    }

    #[inline]
    fn fold<B>(mut self, mut sum: B, mut step: impl FnMut(B, (M::Key, M::Item)) -> B) -> B {
        if self.direct == u64::MAX {
            // The compiler unrolls the inner loop if the step is short.
            for first in (0..u64::BITS as usize).step_by(STRIDE) {
                M::prefetch_ahead(self.runs, first);
                for bit in first..first + STRIDE {
                    // SAFETY: each bit is in the mask, and the batch is used up.
                    if let Some(item) = unsafe { self.visit::<true>(bit) } {
                        sum = step(sum, item);
                    }
                }
            }
            return sum;
        }
        while let Some(item) = self.visit_next::<true>() {
            sum = item.into_iter().fold(sum, &mut step);
        }
        while let Some(item) = self.visit_next::<false>() {
            sum = item.into_iter().fold(sum, &mut step);
        }
        sum
    }
}

impl<M: Member> Iterator for Join<M> {
    type Item = (M::Key, M::Item);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match (self.batch.visit_next::<true>()).or_else(|| self.batch.visit_next::<false>()) {
                Some(Some(item)) => return Some(item),
                Some(None) => cold_path(),
                None => {
                    cold_path();
                    // SAFETY: the width divides the start of the rest.
                    self.begin(unsafe {
                        JoinBatch::first_of_apart(self.columns, self.rest.clone())
                    }?);
                }
            }
        }
    }

    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, mut sum: B, mut step: F) -> B {
        let (mut batch, mut rest) = (self.batch, self.rest);
        loop {
            sum = batch.fold(sum, &mut step);
            // SAFETY: the width divides the start of the rest.
            let Some(next) = (unsafe { JoinBatch::first_of(self.columns, rest.clone()) }) else {
                return sum;
            };
            rest.start = next.first + M::WIDTH;
            batch = next;
        }
    }
}

impl<M: Member> FusedIterator for Join<M> {}

impl<M: Member> fmt::Debug for Join<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Join").finish_non_exhaustive()
    }
}

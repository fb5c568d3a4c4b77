//! The calls of a store.

#![forbid(unsafe_code)]

use core::fmt;

use super::id::Id;
use super::tables::ComponentsState;
use super::view::{self, ComponentsView, ComponentsViewMut};
use crate::error::{Error, InsertError};
use crate::heap::{Heap, OpenError};
use crate::storage::blocks::{AsHeap, StillHeap, StoreRoot, StoreSnapshot, StoreSnapshotError};

/// Many small values of one type behind generational [`Id`]s, packed in relocatable chunks.
///
/// Every call takes the heap, so that many stores can share one. With any heap but its own, a
/// store finds nothing and refuses to insert. Insertion, removal and look-up are O(1). For
/// values that belong to entities and are joined, use a [`ComponentMap`](crate::storage::ComponentMap).
///
/// ```
/// use reloc_heap::{Heap, storage::Components};
///
/// let mut heap = Heap::new(1 << 20)?;
/// let mut health = Components::new();
/// let (orc, elf) = (health.insert(&mut heap, 30)?, health.insert(&mut heap, 20)?);
/// health.values_mut(&mut heap).for_each(|points| *points -= 5);
/// assert_eq!(health.remove(&mut heap, orc), Ok(25));
/// heap.compact();
/// assert_eq!((health.get(&heap, orc), health.get(&heap, elf)), (None, Some(&15)));
/// # Ok::<(), reloc_heap::Error>(())
/// ```
///
/// The heap owns the values. It drops those of a dropped store with no name at its next tick,
/// allocation or free; [`clear`](Self::clear) does so at once. Call that after [`Heap::clear`] too.
/// A value takes at most 4 KiB; a larger type does not compile.
///
/// # Memory
///
/// The values lie side by side in *chunks* of about 32 KiB at most, so growing never copies them. Once
/// the store holds 50,000 values, each costs at most 16 bytes beyond its own size, also after a peak 20
/// times as high. That leaves out the heap's 24 bytes for each block.
///
/// The list of blocks is on the global allocator, whose refusal is [`Error::SystemMemory`]. It takes
/// about 60 bytes for every 512 values that the store held at its peak.
pub struct Components<T> {
    pub(super) tables: StoreRoot<ComponentsState<T>>,
}

impl<T> Components<T> {
    /// An empty store, which takes nothing from any heap.
    #[must_use]
    pub fn new() -> Self {
        Self {
            tables: StoreRoot::new(),
        }
    }

    /// The number of values.
    #[must_use]
    pub fn len(&self) -> usize {
        self.tables.len()
    }

    /// Whether there is no value.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T: Send + Sync + 'static> Components<T> {
    /// The store of this name in `heap`, which is added if there is none. Names work as they do for
    /// [a map](crate::storage::ComponentMap::open), and the two kinds share them.
    ///
    /// # Errors
    /// [`OpenError::InUse`] if that store is open, [`OpenError::OtherType`] if it is of another type,
    /// [`OpenError::Damaged`] if a file spoiled it, and [`OpenError::Memory`] if the system refuses.
    pub fn open(heap: &mut Heap, name: &str) -> Result<Self, OpenError> {
        StoreRoot::open(heap, name).map(|tables| Self { tables })
    }

    /// Adds a value at the end.
    ///
    /// # Errors
    /// Those of [`Heap::insert`] if a new chunk does not fit, and [`Error::InvalidHandle`] if the
    /// store's values are in another heap, or were cleared with it. The error holds the
    /// value.
    #[inline]
    #[track_caller]
    pub fn insert(&mut self, heap: &mut Heap, value: T) -> Result<Id<T>, InsertError<T>> {
        match self.tables.extend(heap) {
            Ok((mut tables, heap)) => tables.insert(heap, value),
            Err(error) => Err(InsertError { error, value }),
        }
    }

    /// Takes a value out. The last value fills its place, and an empty chunk goes back to the heap.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the id names no value.
    #[inline]
    pub fn remove(&mut self, heap: &mut Heap, id: Id<T>) -> Result<T, Error> {
        let (mut tables, heap) = self.tables.change(heap).ok_or(Error::InvalidHandle)?;
        tables.remove(heap, id).ok_or(Error::InvalidHandle)
    }

    /// Drops the values for which `keep` returns `false`. It sees each once, in no particular order.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1 << 20)?;
    /// let mut frames_left = reloc_heap::storage::Components::new();
    /// let (spark, ember) = (frames_left.insert(&mut heap, 1)?, frames_left.insert(&mut heap, 9)?);
    /// frames_left.retain(&mut heap, |_id, frames| {
    ///     *frames -= 1;
    ///     *frames > 0
    /// })?;
    /// assert_eq!((frames_left.get(&heap, spark), frames_left.get(&heap, ember)), (None, Some(&8)));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the heap does not hold the store's values.
    pub fn retain(
        &mut self,
        heap: &mut Heap,
        mut keep: impl FnMut(Id<T>, &mut T) -> bool,
    ) -> Result<(), Error> {
        self.tables.check(heap)?;
        // From the end, so that the value that fills a gap has been seen.
        for number in (0..self.tables.state(heap).chunks.on(heap).count()).rev() {
            for place in (0..self
                .tables
                .state(heap)
                .chunks
                .on(heap)
                .indices(number)
                .len())
                .rev()
            {
                let (id, value) = self.view_mut(&mut *heap).into_pair(number, place);
                if !keep(id, value) {
                    self.remove(heap, id)?;
                }
            }
        }
        Ok(())
    }

    /// Drops every value and gives all memory back. Every id goes stale.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the store's values are in another heap.
    pub fn clear(&mut self, heap: &mut Heap) -> Result<(), Error> {
        self.tables.clear(heap)
    }

    /// The store together with its heap, to read. O(1).
    #[inline]
    #[must_use]
    pub fn view<'a>(&'a self, heap: &'a impl AsHeap) -> ComponentsView<'a, T> {
        ComponentsView::new(&self.tables, heap.heap(), false)
    }

    /// Like [`view`](Self::view), to change the values. It takes `&mut Heap`, or a shared
    /// [`StillHeap`] to change several stores at once.
    ///
    /// A `&Heap` is not enough, as it is for a map: what [`get`](Self::get) returned may be alive for
    /// as long as that is.
    #[inline]
    #[must_use]
    pub fn view_mut<'a>(&'a mut self, heap: impl Into<StillHeap<'a>>) -> ComponentsViewMut<'a, T> {
        ComponentsViewMut::new(&mut self.tables, heap.into())
    }

    /// Whether the id names a value.
    #[inline]
    #[must_use]
    pub fn contains(&self, heap: &Heap, id: Id<T>) -> bool {
        self.view(heap).contains(id)
    }

    /// The value, if the id names one.
    #[inline]
    #[must_use]
    pub fn get<'h>(&self, heap: &'h Heap, id: Id<T>) -> Option<&'h T> {
        view::get(&self.tables, heap, id)
    }

    /// The value, to change, if the id names one.
    #[inline]
    #[must_use]
    pub fn get_mut<'h>(&self, heap: &'h mut Heap, id: Id<T>) -> Option<&'h mut T> {
        view::get_mut(&self.tables, heap, id)
    }

    /// The values, a chunk at a time. Loops over these slices vectorise.
    pub fn slices<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = &'a [T]> {
        self.view(heap).slices()
    }

    /// Like [`slices`](Self::slices), to change the values.
    pub fn slices_mut<'a>(&'a self, heap: &'a mut Heap) -> impl Iterator<Item = &'a mut [T]> {
        ComponentsViewMut::with_whole_heap(&self.tables, heap).into_slices()
    }

    /// The values. `for_each`, `fold` and `sum` run faster on it than a `for` loop.
    pub fn values<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = &'a T> {
        self.view(heap).values()
    }

    /// Like [`values`](Self::values), to change them.
    pub fn values_mut<'a>(&'a self, heap: &'a mut Heap) -> impl Iterator<Item = &'a mut T> {
        ComponentsViewMut::with_whole_heap(&self.tables, heap).into_values()
    }

    /// The values with their ids, in the order of [`values`](Self::values).
    pub fn iter<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = (Id<T>, &'a T)> {
        self.view(heap).iter()
    }

    /// Like [`iter`](Self::iter), to change the values.
    pub fn iter_mut<'a>(&'a self, heap: &'a mut Heap) -> impl Iterator<Item = (Id<T>, &'a mut T)> {
        ComponentsViewMut::with_whole_heap(&self.tables, heap).into_pairs()
    }

    /// Notes which blocks the store has, for [`rewind`](Self::rewind). The heap's own snapshots and files
    /// cover the store, so new code needs neither call.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the heap does not hold the store's values, and
    /// [`Error::SystemMemory`] if the snapshot cannot grow. It then holds what it held.
    pub fn snapshot(&self, heap: &Heap, snapshot: &mut StoreSnapshot) -> Result<(), Error> {
        self.tables.snapshot(heap, snapshot)
    }

    /// Becomes the store that the snapshot was taken of, once the heap is rewound or restored to
    /// that moment. The same calls then give the same ids again. For a file of version 1 it checks
    /// every id, in O(n).
    ///
    /// # Errors
    /// If the snapshot is damaged or does not go with the heap, or the system refuses memory. No
    /// value is lost, and the call can be made again.
    pub fn rewind(
        &mut self,
        heap: &mut Heap,
        snapshot: &StoreSnapshot,
    ) -> Result<(), StoreSnapshotError> {
        self.tables.rewind(heap, snapshot)
    }
}

impl<T> Default for Components<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Components<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Components")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

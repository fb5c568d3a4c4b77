//! A store together with its heap.
//!
//! Invariant: a shared view borrows the store and the heap. While an exclusive view lives, nothing
//! else reaches the values. To borrow the store is not enough for that, as `Components::get` gives
//! references that borrow only the heap. So the heap is borrowed exclusively too, if only by a
//! [`StillHeap`], which gives out none of those.

#![allow(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Index, IndexMut};
use core::ptr::NonNull;

#[cfg(feature = "rayon")]
use rayon::prelude::*;

use super::chunks::ChunksOn;
use super::id::Id;
use super::slot_page::Position;
use super::slots::IdIndex;
use super::tables::ComponentsState;
use super::values::{Ahead, Values};
use crate::heap::Heap;
use crate::storage::blocks::{CACHED_BYTES, StillHeap, StoreRoot};

/// Reads a [`Components`](super::Components). It is `Copy`, and `view[id]` panics where
/// [`get`](Self::get) gives `None`.
pub struct ComponentsView<'a, T> {
    pub(super) tables: &'a ComponentsState<T>,
    pub(super) heap: &'a Heap,
    /// Whether it is part of an exclusive view.
    may_write: bool,
}

/// Changes the values of a [`Components`](super::Components). With a [`StillHeap`], any number of
/// stores on one heap can be changed at once, on any threads.
pub struct ComponentsViewMut<'a, T> {
    /// Lent out only for as long as this view is borrowed.
    shared: ComponentsView<'a, T>,
    items: PhantomData<&'a mut T>,
}

/// The fast path makes no call, so that it needs few registers. Whatever it does not find, the slow
/// path looks for again.
#[inline]
fn find<T: Send + Sync + 'static>(view: ComponentsView<'_, T>, id: Id<T>) -> Option<NonNull<T>> {
    #[cold]
    #[inline(never)]
    fn long_way<T: Send + Sync + 'static>(
        tables: &ComponentsState<T>,
        heap: &Heap,
        id: Id<T>,
        may_write: bool,
    ) -> Option<NonNull<T>> {
        let position = (tables.slots.on(heap)).position(id.index(), id.generation(tables.salt))?;
        let chunks = tables.chunks.on(heap).with_writes(may_write);
        Some(chunks.entry(position)?.1)
    }
    let ComponentsView { tables, heap, .. } = view;
    (tables.slots.on(heap).known_slot(id.index()))
        .filter(|slot| slot.generation == id.generation(tables.salt))
        .and_then(|slot| tables.chunks.on(heap).known_value(Position(slot.link)))
        .or_else(|| long_way(tables, heap, id, view.may_write))
}

/// A value for as long as the heap is shared, which no exclusive view can be made during.
#[inline]
pub(super) fn get<'h, T: Send + Sync + 'static>(
    store: &StoreRoot<ComponentsState<T>>,
    heap: &'h Heap,
    id: Id<T>,
) -> Option<&'h T> {
    // SAFETY: whatever changes, moves or drops a value borrows the heap exclusively.
    find(ComponentsView::new(store, heap, false), id).map(|value| unsafe { value.as_ref() })
}

#[inline]
pub(super) fn get_mut<'h, T: Send + Sync + 'static>(
    store: &StoreRoot<ComponentsState<T>>,
    heap: &'h mut Heap,
    id: Id<T>,
) -> Option<&'h mut T> {
    // SAFETY: whatever reaches a value borrows the heap.
    find(ComponentsView::new(store, heap, true), id).map(|mut value| unsafe { value.as_mut() })
}

impl<'a, T: Send + Sync + 'static> ComponentsView<'a, T> {
    #[inline]
    pub(super) fn new(
        store: &'a StoreRoot<ComponentsState<T>>,
        heap: &'a Heap,
        may_write: bool,
    ) -> Self {
        Self {
            tables: store.state(heap),
            heap,
            may_write,
        }
    }

    /// The number of values.
    #[must_use]
    pub fn len(&self) -> usize {
        self.tables.chunks.len()
    }

    /// Whether there is no value.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.chunks().count() == 0
    }

    /// Whether the id names a value.
    #[inline]
    #[must_use]
    pub fn contains(&self, id: Id<T>) -> bool {
        (self
            .tables
            .slots
            .on(self.heap)
            .position(id.index(), id.generation(self.tables.salt)))
        .is_some()
    }

    /// The value, if the id names one, in O(1).
    #[inline]
    #[must_use]
    pub fn get(&self, id: Id<T>) -> Option<&'a T> {
        // SAFETY: the store is shared and the heap is still, for `'a`.
        find(*self, id).map(|value| unsafe { value.as_ref() })
    }

    /// The values, a chunk at a time. Loops over these slices vectorise.
    pub fn slices(&self) -> impl Iterator<Item = &'a [T]> + use<'a, T> {
        let view = *self;
        (view.chunk_numbers()).map(move |number| view.chunk(number).1)
    }

    /// The values. `for_each`, `fold` and `sum` run faster on it than a `for` loop.
    pub fn values(&self) -> impl Iterator<Item = &'a T> + use<'a, T> {
        let view = *self;
        Values::of((0..view.chunks().count()).flat_map(move |number| {
            let mut ahead = view.ahead_of(number);
            view.chunk(number)
                .1
                .chunks(ahead.strip_len())
                .inspect(move |_| ahead.prefetch_strip())
        }))
    }

    /// The values with their ids, in the order of [`values`](Self::values).
    pub fn iter(&self) -> impl Iterator<Item = (Id<T>, &'a T)> + use<'a, T> {
        let view = *self;
        let chunks = (0..view.chunks().count()).map(move |number| view.chunk(number));
        let pairs = chunks.flat_map(|(indices, values)| indices.iter().zip(values));
        pairs.map(move |(&index, value)| (view.id(index), value))
    }

    /// Like [`iter`](Self::iter), on rayon's threads.
    #[cfg(feature = "rayon")]
    pub fn par_iter(&self) -> impl ParallelIterator<Item = (Id<T>, &'a T)> + use<'a, T> {
        let view = *self;
        let chunks = (0..view.chunks().count()).into_par_iter();
        let pairs = chunks.flat_map(move |number| view.chunk(number));
        pairs.map(move |(&index, value)| (view.id(index), value))
    }

    /// Like [`values`](Self::values), on rayon's threads.
    #[cfg(feature = "rayon")]
    pub fn par_values(&self) -> impl ParallelIterator<Item = &'a T> + use<'a, T> {
        let view = *self;
        let chunks = (0..view.chunks().count()).into_par_iter();
        chunks.flat_map(move |number| view.chunk(number).1)
    }

    #[inline]
    fn chunks(self) -> ChunksOn<'a, T> {
        self.tables.chunks.on(self.heap).with_writes(self.may_write)
    }

    /// The number of each chunk. With each, it asks for the first values of the next.
    #[inline]
    fn chunk_numbers(self) -> impl Iterator<Item = usize> {
        (0..self.chunks().count()).inspect(move |&number| self.ahead_of(number).prefetch_strip())
    }

    #[inline]
    fn ahead_of(self, number: usize) -> Ahead<T> {
        let is_large = self.tables.chunks.len() * size_of::<T>() >= CACHED_BYTES;
        Ahead::of(
            is_large
                .then(|| self.chunks().address(number + 1))
                .flatten(),
        )
    }

    /// For a live slot.
    #[inline]
    fn id(self, index: IdIndex) -> Id<T> {
        let slot = self
            .tables
            .slots
            .on(self.heap)
            .slot(index)
            .expect("each value has a slot");
        Id::new(index, slot.generation, self.tables.salt)
    }

    #[inline]
    fn chunk(self, number: usize) -> (&'a [IdIndex], &'a [T]) {
        let parts = self.chunks().parts(number).expect("there is such a chunk");
        // SAFETY: as in `get`.
        unsafe { (parts.indices.as_ref(), parts.values.as_ref()) }
    }

    /// # Safety
    /// This is an exclusive view's, which is used up or borrowed for `'a`, and no chunk comes twice.
    #[inline]
    unsafe fn chunk_mut(self, number: usize) -> (&'a [IdIndex], &'a mut [T]) {
        let mut parts = self.chunks().parts(number).expect("there is such a chunk");
        // SAFETY: the caller's promise.
        unsafe { (parts.indices.as_ref(), parts.values.as_mut()) }
    }
}

impl<'a, T: Send + Sync + 'static> ComponentsViewMut<'a, T> {
    #[inline]
    pub(super) fn new(store: &'a mut StoreRoot<ComponentsState<T>>, heap: StillHeap<'a>) -> Self {
        Self {
            shared: ComponentsView::new(store, heap.into_heap(), true),
            items: PhantomData,
        }
    }

    /// No other view of the store can be made without the heap.
    #[inline]
    pub(super) fn with_whole_heap(
        store: &'a StoreRoot<ComponentsState<T>>,
        heap: &'a mut Heap,
    ) -> Self {
        Self {
            shared: ComponentsView::new(store, heap, true),
            items: PhantomData,
        }
    }

    /// A shared view, for as long as this one is borrowed.
    #[inline]
    #[must_use]
    pub fn as_view(&self) -> ComponentsView<'_, T> {
        self.shared
    }

    /// The number of values.
    #[must_use]
    pub fn len(&self) -> usize {
        self.shared.len()
    }

    /// Whether there is no value.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.shared.is_empty()
    }

    /// Whether the id names a value.
    #[inline]
    #[must_use]
    pub fn contains(&self, id: Id<T>) -> bool {
        self.shared.contains(id)
    }

    /// The value, if the id names one, in O(1).
    #[inline]
    #[must_use]
    pub fn get(&self, id: Id<T>) -> Option<&T> {
        self.as_view().get(id)
    }

    /// The value, to change, if the id names one, in O(1).
    #[inline]
    #[must_use]
    pub fn get_mut(&mut self, id: Id<T>) -> Option<&mut T> {
        // SAFETY: the view is borrowed exclusively.
        find(self.shared, id).map(|mut value| unsafe { value.as_mut() })
    }

    /// The values.
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.as_view().values()
    }

    /// The values with their ids, in the same order.
    pub fn iter(&self) -> impl Iterator<Item = (Id<T>, &T)> {
        self.as_view().iter()
    }

    /// The values, to change, a chunk at a time. Loops over these slices vectorise.
    pub fn slices_mut(&mut self) -> impl Iterator<Item = &mut [T]> {
        self.reborrow().into_slices()
    }

    /// Like [`values`](Self::values), to change them.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.reborrow().into_values()
    }

    /// Like [`iter`](Self::iter), to change the values.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Id<T>, &mut T)> {
        self.reborrow().into_pairs()
    }

    /// Like [`iter_mut`](Self::iter_mut), on rayon's threads.
    #[cfg(feature = "rayon")]
    pub fn par_iter_mut(&mut self) -> impl ParallelIterator<Item = (Id<T>, &mut T)> {
        let view = self.as_view();
        let chunks = (0..view.chunks().count()).into_par_iter();
        // SAFETY: this view is borrowed exclusively, and each number comes once.
        let pairs = chunks.flat_map(move |number| unsafe { view.chunk_mut(number) });
        pairs.map(move |(&index, value)| (view.id(index), value))
    }

    /// Like [`values_mut`](Self::values_mut), on rayon's threads.
    #[cfg(feature = "rayon")]
    pub fn par_values_mut(&mut self) -> impl ParallelIterator<Item = &mut T> {
        let view = self.as_view();
        let chunks = (0..view.chunks().count()).into_par_iter();
        // SAFETY: as above.
        chunks.flat_map(move |number| unsafe { view.chunk_mut(number) }.1)
    }

    pub(super) fn into_slices(self) -> impl Iterator<Item = &'a mut [T]> {
        self.into_chunks().map(|(_, values)| values)
    }

    pub(super) fn into_values(self) -> impl Iterator<Item = &'a mut T> {
        let view = self.shared;
        Values::of((0..view.chunks().count()).flat_map(move |number| {
            let mut ahead = view.ahead_of(number);
            // SAFETY: the view is used up, and each number comes once.
            unsafe { view.chunk_mut(number) }
                .1
                .chunks_mut(ahead.strip_len())
                .inspect(move |_| ahead.prefetch_strip())
        }))
    }

    pub(super) fn into_pairs(self) -> impl Iterator<Item = (Id<T>, &'a mut T)> {
        let view = self.shared;
        let pairs = (self.into_chunks()).flat_map(|(indices, values)| indices.iter().zip(values));
        pairs.map(move |(&index, value)| (view.id(index), value))
    }

    /// The value at a place of a chunk, with its id.
    #[inline]
    pub(super) fn into_pair(self, number: usize, place: usize) -> (Id<T>, &'a mut T) {
        // SAFETY: the view is used up.
        let (indices, values) = unsafe { self.shared.chunk_mut(number) };
        (self.shared.id(indices[place]), &mut values[place])
    }

    fn into_chunks(self) -> impl Iterator<Item = (&'a [IdIndex], &'a mut [T])> {
        let view = self.shared;
        // SAFETY: the view is used up, and each number comes once.
        view.chunk_numbers()
            .map(move |number| unsafe { view.chunk_mut(number) })
    }

    #[inline]
    fn reborrow(&mut self) -> ComponentsViewMut<'_, T> {
        ComponentsViewMut { ..*self }
    }
}

impl<T: Send + Sync + 'static> Index<Id<T>> for ComponentsView<'_, T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, id: Id<T>) -> &T {
        let Some(value) = self.get(id) else {
            no_value(id)
        };
        value
    }
}

impl<T: Send + Sync + 'static> Index<Id<T>> for ComponentsViewMut<'_, T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, id: Id<T>) -> &T {
        &self.shared[id]
    }
}

impl<T: Send + Sync + 'static> IndexMut<Id<T>> for ComponentsViewMut<'_, T> {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        let Some(value) = self.get_mut(id) else {
            no_value(id)
        };
        value
    }
}

#[cold]
#[track_caller]
fn no_value<T>(id: Id<T>) -> ! {
    panic!("the store has no value for {id:?}")
}

impl<T> Clone for ComponentsView<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for ComponentsView<'_, T> {}

impl<T: fmt::Debug + Send + Sync + 'static> fmt::Debug for ComponentsView<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

impl<T: fmt::Debug + Send + Sync + 'static> fmt::Debug for ComponentsViewMut<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.fmt(f)
    }
}

//! A map together with its heap.
//!
//! Invariant: a shared view borrows the map, and an exclusive one borrows it exclusively. Both
//! borrow the heap, which keeps the pages still.

#![allow(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Index, IndexMut};

#[cfg(feature = "rayon")]
use rayon::iter::ParallelIterator;
use slotmap::Key;

use super::column::{Column, Run};
#[cfg(feature = "rayon")]
use super::join::par_join;
use super::join::{Join, join};
use super::member::{Member, sealed::Sealed};
use super::pages::{MapState, RawKey};
use crate::heap::Heap;
use crate::storage::blocks::{StoreRoot, TypedState};

/// Reads a [`ComponentMap`](super::ComponentMap). It is `Copy`, and `view[key]` panics where
/// [`get`](Self::get) gives `None`.
pub struct MapView<'a, K, T> {
    column: Column<'a, T>,
    len: usize,
    keys: PhantomData<fn(K) -> K>,
    items: PhantomData<&'a T>,
}

/// Changes the values of a [`ComponentMap`](super::ComponentMap), while its heap is only shared.
///
/// So any number of maps on one heap can be changed at once, on any threads. No view outlives a
/// tick or an insertion, as those borrow the heap exclusively.
///
/// ```
/// use reloc_heap::{Heap, storage::ComponentMap};
///
/// let (mut heap, mut entities) = (Heap::new(1 << 20)?, slotmap::SlotMap::new());
/// let (mut health, mut mana) = (ComponentMap::new(), ComponentMap::new());
/// let mage = entities.insert(());
/// health.insert(&mut heap, mage, 50)?;
/// mana.insert(&mut heap, mage, 9)?;
///
/// let (mut health, mut mana) = (health.view_mut(&heap), mana.view_mut(&heap));
/// std::thread::scope(|scope| {
///     scope.spawn(|| health.values_mut().for_each(|points| *points += 1));
///     scope.spawn(|| mana[mage] -= 4);
/// });
/// assert_eq!((health[mage], mana[mage]), (51, 5));
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct MapViewMut<'a, K, T> {
    /// Lent out only for as long as this view is borrowed.
    shared: MapView<'a, K, T>,
    items: PhantomData<&'a mut T>,
}

impl<'a, K: Key, T: Send + Sync + 'static> MapView<'a, K, T> {
    #[inline]
    pub(super) fn new(map: &'a StoreRoot<MapState<T>>, heap: &'a Heap, may_write: bool) -> Self {
        let pages = map.state(heap);
        Self {
            column: Column::new(pages, heap, may_write),
            len: pages.len(),
            keys: PhantomData,
            items: PhantomData,
        }
    }

    /// The number of values.
    #[must_use]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no value.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the key has a value.
    #[inline]
    #[must_use]
    pub fn contains_key(&self, key: K) -> bool {
        self.get(key).is_some()
    }

    /// The key's value, in O(1).
    #[inline]
    #[must_use]
    pub fn get(&self, key: K) -> Option<&'a T> {
        // SAFETY: the map is shared and the heap is still, for `'a`.
        (self.column.find(RawKey::of(key))).map(|value| unsafe { value.as_ref() })
    }

    /// The keys and their values, in the order of the keys' slots.
    #[inline]
    pub fn iter(&self) -> Join<Self> {
        join(*self)
    }

    /// The keys, in the same order.
    pub fn keys(&self) -> impl Iterator<Item = K> + use<'a, K, T> {
        self.iter().map(|(key, _)| key)
    }

    /// The values, in the same order.
    pub fn values(&self) -> impl Iterator<Item = &'a T> + use<'a, K, T> {
        self.iter().map(|(_, value)| value)
    }

    /// Like [`iter`](Self::iter), on rayon's threads.
    #[cfg(feature = "rayon")]
    pub fn par_iter(&self) -> impl ParallelIterator<Item = (K, &'a T)> + use<'a, K, T>
    where
        K: Send,
    {
        par_join(*self)
    }
}

impl<'a, K: Key, T: Send + Sync + 'static> MapViewMut<'a, K, T> {
    #[inline]
    pub(super) fn new(map: &'a mut StoreRoot<MapState<T>>, heap: &'a Heap) -> Self {
        Self {
            shared: MapView::new(map, heap, true),
            items: PhantomData,
        }
    }

    /// A shared view, for as long as this one is borrowed.
    #[inline]
    #[must_use]
    pub fn as_view(&self) -> MapView<'_, K, T> {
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

    /// Whether the key has a value.
    #[inline]
    #[must_use]
    pub fn contains_key(&self, key: K) -> bool {
        self.as_view().contains_key(key)
    }

    /// The key's value, in O(1).
    #[inline]
    #[must_use]
    pub fn get(&self, key: K) -> Option<&T> {
        self.as_view().get(key)
    }

    /// The key's value, to change, in O(1).
    #[inline]
    #[must_use]
    pub fn get_mut(&mut self, key: K) -> Option<&mut T> {
        self.reborrow().into_value(key)
    }

    /// The values of several keys at once, or `None` if a key has none or is given twice. O(N²).
    #[must_use]
    pub fn get_disjoint_mut<const N: usize>(&mut self, keys: [K; N]) -> Option<[&mut T; N]> {
        let keys = keys.map(RawKey::of);
        let values = keys.map(|key| self.shared.column.find(key));
        let repeats = |at: usize| keys[..at].iter().any(|key| key.index == keys[at].index);
        let are_disjoint = (0..N).all(|at| values[at].is_some() && !repeats(at));
        // SAFETY: distinct indices have distinct values, and the view is borrowed exclusively.
        are_disjoint.then(|| values.map(|value| unsafe { value.expect("it was found").as_mut() }))
    }

    /// The keys and their values, in the order of the keys' slots.
    #[inline]
    pub fn iter(&self) -> Join<MapView<'_, K, T>> {
        self.as_view().iter()
    }

    /// Like [`iter`](Self::iter), to change the values.
    #[inline]
    pub fn iter_mut(&mut self) -> Join<MapViewMut<'_, K, T>> {
        join(self.reborrow())
    }

    /// The keys, in the same order.
    pub fn keys(&self) -> impl Iterator<Item = K> {
        self.as_view().keys()
    }

    /// The values, in the same order.
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.as_view().values()
    }

    /// Like [`values`](Self::values), to change them.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.iter_mut().map(|(_, value)| value)
    }

    /// Like [`iter_mut`](Self::iter_mut), on rayon's threads.
    #[cfg(feature = "rayon")]
    pub fn par_iter_mut(&mut self) -> impl ParallelIterator<Item = (K, &mut T)>
    where
        K: Send,
    {
        par_join(self.reborrow())
    }

    #[inline]
    pub(super) fn into_value(self, key: K) -> Option<&'a mut T> {
        // SAFETY: the map is borrowed exclusively for `'a`, and the view is used up.
        (self.shared.column.find(RawKey::of(key))).map(|mut value| unsafe { value.as_mut() })
    }

    #[inline]
    fn reborrow(&mut self) -> MapViewMut<'_, K, T> {
        MapViewMut { ..*self }
    }
}

/// Each way to pass a view is a member of joins, and an iterator on its own.
macro_rules! impl_member {
    ($member:ty, $item:ty, $as_item:ident, |$view:ident| $shared:expr) => {
        impl<'a, K, T> Sealed for $member {}

        impl<'a, K: Key, T: Send + Sync + 'static> Member for $member {
            type Key = K;
            type Item = $item;
            type Columns = Column<'a, T>;
            type Runs = Run<T>;
            const NO_RUNS: Run<T> = Run::EMPTY;
            const WIDTH: u64 = Column::<T>::WIDTH;
            const CAN_LEAD: bool = true;

            #[inline]
            fn into_columns(self) -> Column<'a, T> {
                let $view = self;
                $shared.column
            }

            #[inline]
            fn end(column: Column<'a, T>) -> u64 {
                column.end()
            }

            #[inline]
            fn seek(column: Column<'a, T>, first: u64) -> u64 {
                column.seek(first)
            }

            #[inline]
            unsafe fn load(column: Column<'a, T>, first: u64, width: u64) -> (u64, Run<T>) {
                let run = column.run(first, width);
                (run.mask(), run)
            }

            #[inline]
            fn prefetch_next_page(column: Column<'a, T>, first: u64) {
                column.prefetch_next_page(first);
            }

            #[inline]
            fn prefetch_ahead(run: Run<T>, bit: usize) {
                run.prefetch_ahead(bit);
            }

            #[inline]
            fn is_direct(run: Run<T>) -> bool {
                run.is_direct()
            }

            #[inline]
            unsafe fn generation<const DIRECT: bool>(run: Run<T>, bit: usize) -> Option<u32> {
                // SAFETY: the caller's promise.
                Some(unsafe { run.entry::<DIRECT>(bit) }.0)
            }

            #[inline]
            unsafe fn fetch<const DIRECT: bool>(
                run: Run<T>,
                bit: usize,
                generation: u32,
            ) -> Option<$item> {
                // SAFETY: the member's borrow lasts for `'a`, and no value is fetched twice.
                unsafe {
                    let mut entry = run.entry::<DIRECT>(bit);
                    let (found, value) = &mut entry;
                    (*found == generation).then(|| value.$as_item())
                }
            }
        }

        impl<'a, K: Key, T: Send + Sync + 'static> IntoIterator for $member {
            type Item = (K, $item);
            type IntoIter = Join<Self>;

            #[inline]
            fn into_iter(self) -> Join<Self> {
                join(self)
            }
        }
    };
}

impl_member!(MapView<'a, K, T>, &'a T, as_ref, |view| view);
impl_member!(&MapView<'a, K, T>, &'a T, as_ref, |view| view);
impl_member!(MapViewMut<'a, K, T>, &'a mut T, as_mut, |view| view.shared);
impl_member!(&'a MapViewMut<'_, K, T>, &'a T, as_ref, |view| view.shared);
impl_member!(&'a mut MapViewMut<'_, K, T>, &'a mut T, as_mut, |view| view
    .shared);

impl<K: Key, T: Send + Sync + 'static> Index<K> for MapView<'_, K, T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, key: K) -> &T {
        let Some(value) = self.get(key) else {
            no_value(key)
        };
        value
    }
}

impl<K: Key, T: Send + Sync + 'static> Index<K> for MapViewMut<'_, K, T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, key: K) -> &T {
        &self.shared[key]
    }
}

impl<K: Key, T: Send + Sync + 'static> IndexMut<K> for MapViewMut<'_, K, T> {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, key: K) -> &mut T {
        let Some(value) = self.get_mut(key) else {
            no_value(key)
        };
        value
    }
}

#[cold]
#[track_caller]
fn no_value(key: impl Key) -> ! {
    panic!("the map has no value for {key:?}")
}

impl<K, T> Clone for MapView<'_, K, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, T> Copy for MapView<'_, K, T> {}

impl<K: Key, T: fmt::Debug + Send + Sync + 'static> fmt::Debug for MapView<'_, K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<K: Key, T: fmt::Debug + Send + Sync + 'static> fmt::Debug for MapViewMut<'_, K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.fmt(f)
    }
}

//! The calls of a map.

#![forbid(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;

use slotmap::Key;

use super::join::{Join, join};
use super::pages::{MapState, RawKey};
use super::view::{MapView, MapViewMut};
use crate::error::{Error, InsertError};
use crate::heap::{Heap, OpenError};
use crate::storage::blocks::{AsHeap, StoreRoot, StoreSnapshot, StoreSnapshotError};

/// One value of a type for some of your entities, on a heap. It is to a `slotmap::SlotMap` of
/// entities what `SecondaryMap` is, but its memory follows its values and not the highest key.
///
/// Every call takes the heap, so that many stores can share one. With any heap but its own, a map
/// finds nothing and refuses to insert. Insertion, removal and look-up are O(1), but for a few
/// keys far above the rest, whose pages are kept in a sorted list.
///
/// ```
/// use reloc_heap::Heap;
/// use reloc_heap::storage::{ComponentMap, join};
///
/// slotmap::new_key_type! { struct Entity; }
/// let (mut heap, mut entities) = (Heap::new(1 << 20)?, slotmap::SlotMap::with_key());
/// let mut positions = ComponentMap::<Entity, f32>::new();
/// let mut velocities = ComponentMap::<Entity, f32>::new();
///
/// let (ship, rock) = (entities.insert(()), entities.insert(()));
/// positions.insert(&mut heap, ship, 0.0)?;
/// positions.insert(&mut heap, rock, 9.0)?;
/// velocities.insert(&mut heap, ship, 2.5)?;
///
/// let (mut p, v) = (positions.view_mut(&heap), velocities.view(&heap));
/// join((&mut p, &v)).for_each(|(_entity, (position, velocity))| *position += velocity);
/// assert_eq!((p[ship], p[rock]), (2.5, 9.0));
/// # Ok::<(), reloc_heap::Error>(())
/// ```
///
/// A map does not know when an entity dies: its value stays until it is removed, or until a newer
/// key for the same slot replaces it.
///
/// The heap owns the values. It drops those of a dropped map with no name at its next tick, allocation
/// or free; [`clear`](Self::clear) does so at once. Call that after [`Heap::clear`] too.
///
/// # Memory
///
/// The values lie in *pages*. A page is one block of about 32 KiB at most, unless a single value is
/// larger, for up to 1,024 neighbouring keys. It grows and shrinks with its values. Each value costs 4
/// bytes for its key's generation, and its share of the page's spare room and of its 240 bytes of records.
///
/// The list of pages is on the global allocator, whose refusal is [`Error::SystemMemory`]. It takes 32
/// bytes for each page up to the highest key, but at most 64 KiB plus 256 bytes for each page that the
/// map held at its peak. A page beyond that takes 40 bytes, and is found by binary search.
pub struct ComponentMap<K, T> {
    pages: StoreRoot<MapState<T>>,
    keys: PhantomData<fn(K) -> K>,
}

impl<K, T> ComponentMap<K, T> {
    /// An empty map, which takes nothing from any heap.
    #[must_use]
    pub const fn new() -> Self {
        Self {
            pages: StoreRoot::new(),
            keys: PhantomData,
        }
    }

    /// The number of values.
    #[must_use]
    pub fn len(&self) -> usize {
        self.pages.len()
    }

    /// Whether there is no value.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<K: Key, T: Send + Sync + 'static> ComponentMap<K, T> {
    /// The map of this name in `heap`, which is added if there is none. That is how a program finds its
    /// maps again after [`restore`](crate::HeapBuilder::restore). It takes a step for each store.
    ///
    /// The values of a map with a name stay in the heap when it is dropped, for the next `open`. A map
    /// from [`new`](Self::new) that a file or a rewind has brought back answers to the name under which
    /// `T` is [registered](crate::HeapBuilder::register_component), and several do so oldest first.
    /// Such a map still has no name of its own.
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::ComponentMap};
    ///
    /// let (mut heap, hero) = (Heap::new(4096)?, slotmap::SlotMap::new().insert(()));
    /// ComponentMap::open(&mut heap, "health")?.insert(&mut heap, hero, 100_u32)?;
    /// let health = ComponentMap::open(&mut heap, "health")?;
    /// assert_eq!(health.get(&heap, hero), Some(&100_u32));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`OpenError::InUse`] if that store is open, [`OpenError::OtherType`] if it is of another type,
    /// [`OpenError::Damaged`] if a file spoiled it, and [`OpenError::Memory`] if the system refuses.
    pub fn open(heap: &mut Heap, name: &str) -> Result<Self, OpenError> {
        let (pages, keys) = (StoreRoot::open(heap, name)?, PhantomData);
        Ok(Self { pages, keys })
    }

    /// Gives the key a value, and returns the one that it had.
    ///
    /// As in a `SecondaryMap`, the value of an older key for the same slot is dropped. If the slot
    /// has the value of a newer key, or the key is null, it is `value` that is dropped.
    ///
    /// ```
    /// # let (mut heap, mut entities) = (reloc_heap::Heap::new(4096)?, slotmap::SlotMap::new());
    /// let mut names = reloc_heap::storage::ComponentMap::new();
    /// let grub = entities.insert(());
    /// assert_eq!(names.insert(&mut heap, grub, "egg")?, None);
    /// assert_eq!(names.insert(&mut heap, grub, "grub")?, Some("egg"));
    ///
    /// entities.remove(grub);
    /// let moth = entities.insert(());
    /// assert_eq!(names.insert(&mut heap, moth, "moth")?, None);
    /// assert_eq!((names.get(&heap, grub), names.len()), (None, 1));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`Heap::insert`] if the value does not fit, and [`Error::InvalidHandle`] if the
    /// map's values are in another heap, or were cleared with it. The error holds the
    /// value, and the map is as it was.
    #[inline]
    #[track_caller]
    pub fn insert(
        &mut self,
        heap: &mut Heap,
        key: K,
        value: T,
    ) -> Result<Option<T>, InsertError<T>> {
        if key.is_null() {
            return Ok(None);
        }
        match self.pages.extend(heap) {
            Ok((mut pages, heap)) => pages.insert(heap, RawKey::of(key), value),
            Err(error) => Err(InsertError { error, value }),
        }
    }

    /// Takes the key's value out. Memory goes back to the heap as the map thins.
    #[inline]
    pub fn remove(&mut self, heap: &mut Heap, key: K) -> Option<T> {
        let (mut pages, heap) = self.pages.change(heap)?;
        pages.remove(heap, RawKey::of(key))
    }

    /// Drops the values for which `keep` returns `false`.
    ///
    /// ```
    /// # let (mut heap, mut entities) = (reloc_heap::Heap::new(4096)?, slotmap::SlotMap::new());
    /// # let mut health = reloc_heap::storage::ComponentMap::new();
    /// let orc = entities.insert(());
    /// health.insert(&mut heap, orc, 30)?;
    /// entities.remove(orc);
    /// health.retain(&mut heap, |entity, _| entities.contains_key(entity))?;
    /// assert!(health.is_empty() && heap.is_empty());
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the heap does not hold the map's values.
    pub fn retain(
        &mut self,
        heap: &mut Heap,
        mut keep: impl FnMut(K, &mut T) -> bool,
    ) -> Result<(), Error> {
        self.pages.check(heap)?;
        if let Some((mut pages, heap)) = self.pages.change(heap) {
            pages.retain(heap, |key, value| keep(key.typed(), value));
        }
        Ok(())
    }

    /// Drops every value and gives all memory back.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the map's values are in another heap.
    pub fn clear(&mut self, heap: &mut Heap) -> Result<(), Error> {
        self.pages.clear(heap)
    }

    /// The map together with its heap, to read and to [`join`]. O(1).
    #[inline]
    #[must_use]
    pub fn view<'a>(&'a self, heap: &'a impl AsHeap) -> MapView<'a, K, T> {
        MapView::new(&self.pages, heap.heap(), false)
    }

    /// Like [`view`](Self::view), to change the values. The heap is only shared.
    #[inline]
    #[must_use]
    pub fn view_mut<'a>(&'a mut self, heap: &'a impl AsHeap) -> MapViewMut<'a, K, T> {
        MapViewMut::new(&mut self.pages, heap.heap())
    }

    /// Whether the key has a value.
    #[inline]
    #[must_use]
    pub fn contains_key(&self, heap: &Heap, key: K) -> bool {
        self.view(heap).contains_key(key)
    }

    /// The key's value.
    #[inline]
    #[must_use]
    pub fn get<'a>(&'a self, heap: &'a Heap, key: K) -> Option<&'a T> {
        self.view(heap).get(key)
    }

    /// The key's value, to change.
    #[inline]
    #[must_use]
    pub fn get_mut<'a>(&'a mut self, heap: &'a Heap, key: K) -> Option<&'a mut T> {
        self.view_mut(heap).into_value(key)
    }

    /// The keys and their values, in the order of the keys' slots.
    pub fn iter<'a>(&'a self, heap: &'a Heap) -> Join<MapView<'a, K, T>> {
        join(self.view(heap))
    }

    /// Like [`iter`](Self::iter), to change the values.
    pub fn iter_mut<'a>(&'a mut self, heap: &'a Heap) -> Join<MapViewMut<'a, K, T>> {
        join(self.view_mut(heap))
    }

    /// The keys, in the same order.
    pub fn keys<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = K> {
        self.view(heap).keys()
    }

    /// The values, in the same order.
    pub fn values<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = &'a T> {
        self.view(heap).values()
    }

    /// Like [`values`](Self::values), to change them.
    pub fn values_mut<'a>(&'a mut self, heap: &'a Heap) -> impl Iterator<Item = &'a mut T> {
        self.iter_mut(heap).map(|(_, value)| value)
    }

    /// Notes which blocks the map has, for [`rewind`](Self::rewind). The heap's own snapshots and files
    /// cover the map, so new code needs neither call.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the heap does not hold the map's values, and
    /// [`Error::SystemMemory`] if the snapshot cannot grow. It then holds what it held.
    pub fn snapshot(&self, heap: &Heap, snapshot: &mut StoreSnapshot) -> Result<(), Error> {
        self.pages.snapshot(heap, snapshot)
    }

    /// Becomes the map that the snapshot was taken of, once the heap is rewound or restored to that
    /// moment. It takes time in proportion to the pages.
    ///
    /// # Errors
    /// If the snapshot is damaged or does not go with the heap, or the system refuses memory. No
    /// value is lost, and the call can be made again.
    pub fn rewind(
        &mut self,
        heap: &mut Heap,
        snapshot: &StoreSnapshot,
    ) -> Result<(), StoreSnapshotError> {
        self.pages.rewind(heap, snapshot)
    }
}

impl<K, T> Default for ComponentMap<K, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, T> fmt::Debug for ComponentMap<K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ComponentMap")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

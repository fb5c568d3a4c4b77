//! Many small values of one type, packed in chunks on a heap.

mod chunk;
mod chunks;
mod id;
mod sizing;
mod slots;
mod values;

use core::fmt;

use crate::{Error, Heap, InsertError};
use chunk::Chunk;
use chunks::Chunks;
pub use id::Id;
use id::Salt;
use slots::{Position, Slots};
use values::Values;

/// Many small values of one type behind generational [`Id`]s, packed in relocatable chunks.
///
/// Every call takes the heap, so that many stores can share one. With any heap but its own, a
/// store finds nothing and refuses to insert. Insertion, removal and look-up are O(1).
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
/// The heap owns the values, and drops them when it is dropped or cleared. Call
/// [`clear`](Self::clear) to give a store's memory back sooner, and after [`Heap::clear`].
/// A value takes at most 4 KiB; a larger type does not compile.
pub struct Components<T> {
    chunks: Chunks<T>,
    slots: Slots,
    len: usize,
    salt: Salt,
}

impl<T> Components<T> {
    /// An empty store, which takes nothing from any heap.
    #[must_use]
    pub fn new() -> Self {
        Self {
            chunks: Chunks::new(),
            slots: Slots::new(),
            len: 0,
            salt: Salt::unique(),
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
}

impl<T: Send + Sync + 'static> Components<T> {
    /// Adds a value at the end.
    ///
    /// # Errors
    /// Those of [`Heap::insert`] if a new chunk does not fit, and [`Error::InvalidHandle`] if the
    /// store's values are in another heap or were cleared with it. The error holds the value.
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert(&mut self, heap: &mut Heap, value: T) -> Result<Id<T>, InsertError<T>> {
        match self.claim_last_place(heap) {
            Ok(id) => {
                self.chunks.last_mut(heap).push(id.index, value);
                self.len += 1;
                Ok(id)
            }
            Err(error) => Err(InsertError { error, value }),
        }
    }

    /// Takes a value out. The last value fills its place, and an empty chunk goes back to the heap.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the id names no value.
    #[inline]
    pub fn remove(&mut self, heap: &mut Heap, id: Id<T>) -> Result<T, Error> {
        let position = self.position(heap, id).ok_or(Error::InvalidHandle)?;
        self.len -= 1;
        let last_chunk = self.chunks.last_mut(heap);
        let (last_index, mut value) = last_chunk.pop().expect("no chunk is empty");
        let is_emptied = last_chunk.len() == 0;
        if last_index != id.index {
            let (chunk, place) = self.chunks.locate(heap, position).expect("it has a chunk");
            let (indices, values) = heap[chunk].parts_mut();
            indices[place] = last_index;
            core::mem::swap(&mut values[place], &mut value);
            self.slots.set_position(heap, last_index, position);
        }
        self.slots.vacate(heap, id.index);
        if is_emptied {
            self.free_last_chunk(heap);
        }
        Ok(value)
    }

    /// Drops every value and gives all memory back. Every id goes stale.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the store's values are in another heap.
    pub fn clear(&mut self, heap: &mut Heap) -> Result<(), Error> {
        /// As in a `Vec`, one destructor's panic does not keep the others from running.
        struct Rest<'a, T: Send + Sync + 'static>(&'a mut Components<T>, &'a mut Heap);
        impl<T: Send + Sync + 'static> Drop for Rest<'_, T> {
            fn drop(&mut self) {
                while self.0.free_last_chunk(self.1) {}
            }
        }
        if !self.is_empty() && !self.chunks.belong_to(heap) {
            return Err(Error::InvalidHandle);
        }
        self.len = 0;
        self.slots.clear(heap);
        let rest = Rest(self, heap);
        while rest.0.free_last_chunk(rest.1) {}
        Ok(())
    }

    /// Whether the id names a value.
    #[inline]
    #[must_use]
    pub fn contains(&self, heap: &Heap, id: Id<T>) -> bool {
        self.position(heap, id).is_some()
    }

    /// The value, if the id names one.
    #[inline]
    #[must_use]
    pub fn get<'h>(&self, heap: &'h Heap, id: Id<T>) -> Option<&'h T> {
        let (chunk, place) = self.chunks.locate(heap, self.position(heap, id)?)?;
        heap.get(chunk)?.values().get(place)
    }

    /// The value, to change, if the id names one.
    #[inline]
    #[must_use]
    pub fn get_mut<'h>(&self, heap: &'h mut Heap, id: Id<T>) -> Option<&'h mut T> {
        let (chunk, place) = self.chunks.locate(heap, self.position(heap, id)?)?;
        heap.get_mut(chunk)?.parts_mut().1.get_mut(place)
    }

    /// The values, a chunk at a time. Loops over these slices vectorise.
    pub fn slices<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = &'a [T]> {
        self.chunks.iter(heap).map(Chunk::values)
    }

    /// Like [`slices`](Self::slices), to change the values.
    pub fn slices_mut<'a>(&'a self, heap: &'a mut Heap) -> impl Iterator<Item = &'a mut [T]> {
        self.chunks.iter_mut(heap).map(|chunk| chunk.parts_mut().1)
    }

    /// The values. `for_each`, `fold` and `sum` run faster on it than a `for` loop.
    pub fn values<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = &'a T> {
        Values::of(self.slices(heap))
    }

    /// Like [`values`](Self::values), to change them.
    pub fn values_mut<'a>(&'a self, heap: &'a mut Heap) -> impl Iterator<Item = &'a mut T> {
        Values::of(self.slices_mut(heap))
    }

    /// The values with their ids, in the order of [`values`](Self::values).
    pub fn iter<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = (Id<T>, &'a T)> {
        let pairs = self
            .chunks
            .iter(heap)
            .flat_map(|chunk| chunk.indices().iter().zip(chunk.values()));
        pairs.filter_map(|(&index, value)| {
            let generation = self.slots.generation(heap, index)?;
            Some((Id::new(index, generation, self.salt), value))
        })
    }

    #[inline]
    fn position(&self, heap: &Heap, id: Id<T>) -> Option<Position> {
        let is_ours = self.chunks.belong_to(heap);
        is_ours.then(|| {
            self.slots
                .position(heap, id.index, id.generation(self.salt))
        })?
    }

    /// Sees to a slot and a chunk for one more value, or changes nothing.
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    fn claim_last_place(&mut self, heap: &mut Heap) -> Result<Id<T>, Error> {
        let vacancy = self.chunks.vacancy(heap);
        let position = match vacancy {
            Some(position) => position,
            None => self.chunks.push(heap, self.len)?,
        };
        match self.slots.occupy(heap, position) {
            Ok((index, generation)) => Ok(Id::new(index, generation, self.salt)),
            Err(error) => {
                if vacancy.is_none() {
                    self.free_last_chunk(heap);
                }
                Err(error)
            }
        }
    }

    /// Returns whether there was one. It may have been cleared with the heap.
    fn free_last_chunk(&mut self, heap: &mut Heap) -> bool {
        let is_ours = self.chunks.belong_to(heap);
        is_ours && self.chunks.pop().map(|chunk| heap.free(chunk)).is_some()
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
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}

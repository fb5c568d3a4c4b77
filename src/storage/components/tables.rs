//! The chunks and the slots of one store, kept in step.
//!
//! Invariant: each live slot has the position of one value, and that value has the slot's index.
//! The heap is called only while that holds, since a listener or an aid may panic in any call.

#![forbid(unsafe_code)]

use super::chunks::Chunks;
use super::id::{Id, Salt};
use super::sizing::Sizing;
use super::slots::Slots;
use crate::error::{Error, InsertError};
use crate::heap::Heap;
use crate::storage::blocks::{Reader, StoreKind, StoreSnapshot, StoreSnapshotError};

pub(super) struct Tables<T> {
    pub(super) chunks: Chunks<T>,
    pub(super) slots: Slots,
    pub(super) salt: Salt,
}

impl<T> Tables<T> {
    pub(super) fn new() -> Self {
        Self {
            chunks: Chunks::new(),
            slots: Slots::new(),
            salt: Salt::unique(),
        }
    }
}

impl<T: Send + Sync + 'static> Tables<T> {
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn insert(&mut self, heap: &mut Heap, value: T) -> Result<Id<T>, InsertError<T>> {
        let index = match self.slots.vacancy(heap) {
            Ok(index) => index,
            Err(error) => return Err(InsertError { error, value }),
        };
        match self.chunks.push(heap, index, value) {
            Ok(position) => {
                let generation = self.slots.occupy(heap, index, position);
                Ok(Id::new(index, generation, self.salt))
            }
            Err(refused) => {
                self.slots.trim(heap, index);
                Err(refused)
            }
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, heap: &mut Heap, id: Id<T>) -> Option<T> {
        let (position, has_excess) =
            self.slots
                .vacate(heap, id.index(), id.generation(self.salt))?;
        let (value, last) = self.chunks.swap_remove(heap, position);
        if last != id.index() {
            self.slots.set_position(heap, last, position);
        }
        self.chunks.trim(heap);
        if has_excess {
            self.slots.trim(heap, id.index());
        }
        Some(value)
    }

    /// Refuses a heap that does not hold the values.
    pub(super) fn check(&self, heap: &Heap) -> Result<(), Error> {
        self.slots.directory().check(heap)
    }

    pub(super) fn clear(&mut self, heap: &mut Heap) -> Result<(), Error> {
        /// The values go even if an aid panics over a page.
        struct ThenChunks<'a, T: Send + Sync + 'static>(&'a mut Chunks<T>, &'a mut Heap);
        impl<T: Send + Sync + 'static> Drop for ThenChunks<'_, T> {
            fn drop(&mut self) {
                self.0.clear(self.1);
            }
        }
        if !self.slots.directory().is_from(heap) {
            return Err(Error::InvalidHandle);
        }
        self.slots.clear(ThenChunks(&mut self.chunks, heap).1);
        Ok(())
    }

    pub(super) fn snapshot(&self, heap: &Heap, snapshot: &mut StoreSnapshot) -> Result<(), Error> {
        self.check(heap)?;
        let salt = core::iter::once(self.salt.to_bits().into());
        let words = (salt.chain(self.chunks.directory().words())).chain(self.slots.words());
        snapshot.write(StoreKind::Components, words)
    }

    pub(super) fn rewind(
        &mut self,
        heap: &mut Heap,
        snapshot: &StoreSnapshot,
    ) -> Result<(), StoreSnapshotError> {
        let reader = snapshot.read(StoreKind::Components)?;
        let mut fresh = (!self.slots.directory().is_spent(heap)).then(Self::new);
        let tables = fresh.as_mut().unwrap_or(self);
        if let Err(error) = tables.read(heap, reader) {
            tables.chunks.disown(heap);
            tables.slots.disown(heap);
            // The generations are gone, and this keeps the old ids stale without them.
            tables.salt = Salt::unique();
            return Err(error);
        }
        if let Some(fresh) = fresh {
            *self = fresh;
        }
        Ok(())
    }

    fn read(&mut self, heap: &mut Heap, mut reader: Reader<'_>) -> Result<(), StoreSnapshotError> {
        let salt = Salt::from_bits(reader.take()?);
        self.salt = salt.ok_or(StoreSnapshotError::Unreadable)?;
        self.chunks.read(heap, &mut reader)?;
        let live = self.slots.read(heap, &mut reader)?;
        reader.end()?;
        let (chunks, slots) = (self.chunks.on(heap), self.slots.on(heap));
        let is_in_step = |number| {
            (chunks.indices(number).iter().enumerate()).all(|(place, &index)| {
                let position = Sizing::<T>::position(number, place);
                (slots.slot(index))
                    .is_some_and(|slot| slot.generation.is_live() && slot.link == position.0)
            })
        };
        (live == self.chunks.len() && (0..chunks.count()).all(is_in_step))
            .then_some(())
            .ok_or(StoreSnapshotError::Mismatch)
    }
}

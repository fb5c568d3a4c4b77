//! The chunks and the slots of one store, kept in step.
//!
//! Invariant: each live slot has the position of one value, and that value has the slot's index.
//! The heap is called only while that holds, since a listener or a debug check may panic in any call.

#![forbid(unsafe_code)]

use super::chunks::Chunks;
use super::id::{Id, Salt};
use super::sizing::Sizing;
use super::slots::IdTable;
use crate::error::{Error, InsertError};
use crate::heap::Heap;
use crate::storage::blocks::{StoreKind, StoreSnapshotError, TypedState, WordReader};

pub(in crate::storage) struct ComponentsState<T> {
    pub(super) chunks: Chunks<T>,
    pub(super) slots: IdTable,
    pub(super) salt: Salt,
}

impl<T> ComponentsState<T> {
    const fn new() -> Self {
        Self {
            chunks: Chunks::new(),
            slots: IdTable::new(),
            salt: Salt::NONE,
        }
    }
}

impl<T> Default for ComponentsState<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Send + Sync + 'static> ComponentsState<T> {
    #[inline]
    #[track_caller]
    pub(super) fn insert(&mut self, heap: &mut Heap, value: T) -> Result<Id<T>, InsertError<T>> {
        if self.slots.is_new() {
            self.salt = Salt::next_of(heap);
        }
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

    fn read_parts(
        &mut self,
        heap: &mut Heap,
        mut reader: WordReader<'_>,
    ) -> Result<(), StoreSnapshotError> {
        let salt = Salt::from_bits(reader.take()?);
        self.salt = salt.ok_or(StoreSnapshotError::Unreadable)?;
        // Damaged words are called that, whoever has the blocks that they name.
        let mut lists = reader.clone();
        for words_per_entry in [1, 2, 1] {
            lists.skip_list(words_per_entry)?;
        }
        lists.end()?;
        self.chunks.read(heap, &mut reader)?;
        let live = self.slots.read(heap, &mut reader)?;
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

impl<T: Send + Sync + 'static> TypedState for ComponentsState<T> {
    const KIND: StoreKind = StoreKind::Components;

    #[inline]
    fn empty() -> &'static Self {
        const { &Self::new() }
    }

    #[inline]
    fn len(&self) -> usize {
        self.chunks.len()
    }

    fn clear(&mut self, heap: &mut Heap) {
        /// The values go even if a debug check panics over a page.
        struct ThenChunks<'a, T: Send + Sync + 'static>(&'a mut Chunks<T>, &'a mut Heap);
        impl<T: Send + Sync + 'static> Drop for ThenChunks<'_, T> {
            fn drop(&mut self) {
                self.0.clear(self.1);
            }
        }
        self.slots.clear(ThenChunks(&mut self.chunks, heap).1);
    }

    fn reset(&mut self) {
        self.chunks.reset();
        self.slots.reset();
        self.salt = Salt::NONE;
    }

    fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        self.chunks.reserve_for(&source.chunks)?;
        self.slots.reserve_for(&source.slots)
    }

    fn copy_from(&mut self, source: &Self) {
        self.chunks.copy_from(&source.chunks);
        self.slots.copy_from(&source.slots);
        self.salt = source.salt;
    }

    fn footprint_bytes(&self) -> usize {
        self.chunks.directory().footprint_bytes() + self.slots.footprint_bytes()
    }

    fn words(&self) -> impl Iterator<Item = u64> + Clone {
        let salt = core::iter::once(self.salt.to_bits().into());
        (salt.chain(self.chunks.directory().words())).chain(self.slots.words())
    }

    fn read(&mut self, heap: &mut Heap, reader: WordReader<'_>) -> Result<(), StoreSnapshotError> {
        self.read_parts(heap, reader).inspect_err(|_| {
            self.chunks.disown(heap);
            self.slots.disown(heap);
            self.salt = Salt::NONE;
        })
    }
}

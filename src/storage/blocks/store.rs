//! What the two kinds of store have in common: a root in a heap, and a state that can be written down.
//!
//! Invariant: no call of a store clears, rewinds, copies or saves its heap, or reaches another store.

#![allow(unsafe_code)]

use core::any::Any;

use super::snapshot::{StoreKind, StoreSnapshot, StoreSnapshotError, WordReader};
use crate::error::Error;
use crate::heap::{Heap, OpenError, Reclaimed, Root, StateMut, StoreState};

/// A store's list of blocks, with whatever it keeps beside them. The default is that of a new store.
pub(crate) trait TypedState: Default + Send + Sync + 'static {
    const KIND: StoreKind;

    /// The default, for a heap that does not have the store.
    fn empty() -> &'static Self;

    fn len(&self) -> usize;

    fn clear(&mut self, heap: &mut Heap);

    /// Becomes the default. It keeps its memory, and frees no block.
    fn reset(&mut self);

    fn reserve_for(&mut self, source: &Self) -> Result<(), Error>;

    /// Follows [`reserve_for`](Self::reserve_for).
    fn copy_from(&mut self, source: &Self);

    fn footprint_bytes(&self) -> usize;

    /// What a [`StoreSnapshot`] holds.
    fn words(&self) -> impl Iterator<Item = u64> + Clone;

    /// Fills a new state from any words, and takes over the blocks that they name. After an error it
    /// has none, and is the default again.
    fn read(&mut self, heap: &mut Heap, reader: WordReader<'_>) -> Result<(), StoreSnapshotError>;
}

fn downcast<S: TypedState>(state: &dyn StoreState) -> &S {
    (state as &dyn Any).downcast_ref().expect("the types agree")
}

impl<S: TypedState> StoreState for S {
    #[inline]
    fn len(&self) -> usize {
        TypedState::len(self)
    }

    fn clear(&mut self, heap: &mut Heap) {
        TypedState::clear(self, heap);
    }

    fn reset(&mut self) {
        TypedState::reset(self);
    }

    fn reserve_for(&mut self, source: &dyn StoreState) -> Result<(), Error> {
        TypedState::reserve_for(self, downcast(source))
    }

    fn copy_from(&mut self, source: &dyn StoreState) {
        TypedState::copy_from(self, downcast(source));
    }

    fn footprint_bytes(&self) -> usize {
        size_of::<S>() + TypedState::footprint_bytes(self)
    }

    #[cfg(feature = "std")]
    fn to_bytes(&self) -> Result<alloc::vec::Vec<u8>, Error> {
        let mut snapshot = StoreSnapshot::new();
        snapshot.write(S::KIND, self.words())?;
        Ok(snapshot.into_bytes())
    }

    #[cfg(feature = "std")]
    fn read_bytes(&mut self, heap: &mut Heap, bytes: alloc::vec::Vec<u8>) -> Result<bool, Error> {
        let snapshot = StoreSnapshot::from(bytes);
        match (snapshot.read(S::KIND)).and_then(|reader| self.read(heap, reader)) {
            Err(StoreSnapshotError::Memory(error)) => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }
}

pub(in crate::storage) struct StoreRoot<S>(Root<S>);

impl<S> StoreRoot<S> {
    pub(in crate::storage) const fn new() -> Self {
        Self(Root::new())
    }

    pub(in crate::storage) fn len(&self) -> usize {
        self.0.len()
    }

    /// Refuses a heap that does not hold the values.
    pub(in crate::storage) fn check(&self, heap: &Heap) -> Result<(), Error> {
        self.0.check(heap)
    }
}

impl<S: TypedState> StoreRoot<S> {
    pub(in crate::storage) fn open(heap: &mut Heap, name: &str) -> Result<Self, OpenError> {
        Root::open(heap, name).map(Self)
    }

    /// With any heap but its own, it is empty.
    #[inline]
    pub(in crate::storage) fn state<'a>(&'a self, heap: &'a Heap) -> &'a S {
        self.0.get(heap).unwrap_or(S::empty())
    }

    /// The state to change, with the heap, unless that holds none of the values.
    #[inline]
    pub(in crate::storage) fn change<'a>(
        &'a mut self,
        heap: &'a mut Heap,
    ) -> Option<(StateMut<'a, S>, &'a mut Heap)> {
        // SAFETY: the heap is borrowed for as long, and the module's invariant covers the rest.
        Some((unsafe { self.0.get_mut(heap) }?, heap))
    }

    /// Like [`change`](Self::change), to add a value.
    #[inline]
    pub(in crate::storage) fn extend<'a>(
        &'a mut self,
        heap: &'a mut Heap,
    ) -> Result<(StateMut<'a, S>, &'a mut Heap), Error> {
        // SAFETY: as in `change`.
        Ok((unsafe { self.0.get_or_add(heap) }?, heap))
    }

    pub(in crate::storage) fn clear(&mut self, heap: &mut Heap) -> Result<(), Error> {
        self.0.accept_clearing(heap);
        self.check(heap)?;
        if let Some((mut state, heap)) = self.change(heap) {
            TypedState::clear(&mut *state, heap);
        }
        Ok(())
    }

    pub(in crate::storage) fn snapshot(
        &self,
        heap: &Heap,
        snapshot: &mut StoreSnapshot,
    ) -> Result<(), Error> {
        self.check(heap)?;
        snapshot.write(S::KIND, self.state(heap).words())
    }

    pub(in crate::storage) fn rewind(
        &mut self,
        heap: &mut Heap,
        snapshot: &StoreSnapshot,
    ) -> Result<(), StoreSnapshotError> {
        let reader = snapshot.read(S::KIND)?;
        let is_same = |state: &S| state.words().eq(reader.clone().into_words());
        match self.0.reclaim(heap, is_same)? {
            Reclaimed::Done => Ok(()),
            Reclaimed::InUse => Err(StoreSnapshotError::InUse),
            Reclaimed::NoSuchState if is_same(S::empty()) && !self.0.has_name_in(heap) => {
                *self = Self::new();
                Ok(())
            }
            // A file of version 1 has the blocks alone.
            Reclaimed::NoSuchState => {
                let mut heir = Self(Root::add(heap, None)?);
                {
                    let (mut state, heap) = heir.extend(heap)?;
                    state.read(heap, reader)?;
                }
                self.0.inherit(heap, heir.0);
                Ok(())
            }
        }
    }
}

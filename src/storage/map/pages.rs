//! The pages of one map, by key index: each is allocated, reshaped and freed as its values come
//! and go.
//!
//! Invariant: an entry's note is the shape in its page's header, or the default if it has no page.

#![allow(unsafe_code)]

use core::mem::{replace, transmute};

use slotmap::{Key, KeyData};

use super::page::{MapPage, PageMut};
use super::shape::{PageShape, Sizes};
use crate::error::{Error, InsertError};
use crate::heap::Heap;
use crate::storage::blocks::{
    Directory, DirectoryOn, StoreKind, StoreSnapshotError, TypedState, WordReader,
};

const SHED_PER_PAGE: usize = 8;

/// A key without its type.
#[derive(Clone, Copy)]
pub(super) struct RawKey {
    pub(super) index: u32,
    /// It is odd.
    pub(super) generation: u32,
}

pub(in crate::storage) struct MapState<T> {
    directory: Directory<MapPage<T>>,
    len: usize,
    /// How many entries the directory may still shed. Freed pages earn that, so a far key that comes
    /// and goes does not rebuild the directory each time.
    may_shed: usize,
}

// slotmap promises only that `as_ffi` undoes `from_ffi`, and only the latter is `const`. So this checks
// that `from_ffi` keeps the two halves of the bits as two fields, and that the high one is the
// generation, which is the field that it makes odd.
const _: () = {
    const fn has_fields(bits: u64, index: u32, generation: u32) -> bool {
        // SAFETY: only the compiler runs this, and it rejects a key that is not two whole words.
        let [a, b] = unsafe { transmute::<KeyData, [u32; 2]>(KeyData::from_ffi(bits)) };
        (a == index && b == generation) || (a == generation && b == index)
    }
    let mut bit = 0;
    while bit < u64::BITS {
        let bits = 1_u64 << bit;
        assert!(
            has_fields(bits, bits as u32, (bits >> u32::BITS) as u32 | 1),
            "ComponentMap needs a slotmap whose `as_ffi` is the generation over the index"
        );
        bit += 1;
    }
};

impl RawKey {
    #[inline]
    pub(super) fn of(key: impl Key) -> Self {
        let bits = key.data().as_ffi();
        Self {
            index: bits as u32,
            generation: (bits >> u32::BITS) as u32,
        }
    }

    #[inline]
    pub(super) fn typed<K: Key>(self) -> K {
        KeyData::from_ffi(u64::from(self.generation) << u32::BITS | u64::from(self.index)).into()
    }

    /// The number of the key's page, and its place there.
    #[inline]
    pub(super) fn split<T>(self) -> (usize, usize) {
        let index = self.index as usize;
        (index / Sizes::<T>::SPAN, index % Sizes::<T>::SPAN)
    }

    /// Generations wrap, so the newer of two is the one that is less than half the range ahead.
    fn is_newer_than(self, generation: u32) -> bool {
        self.generation.wrapping_sub(generation).cast_signed() > 0
    }
}

impl<T> MapState<T> {
    pub(super) const fn new() -> Self {
        Self {
            directory: Directory::new(),
            len: 0,
            may_shed: 0,
        }
    }
}

impl<T> Default for MapState<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Send + Sync + 'static> TypedState for MapState<T> {
    const KIND: StoreKind = StoreKind::Map;

    #[inline]
    fn empty() -> &'static Self {
        const { &Self::new() }
    }

    #[inline]
    fn len(&self) -> usize {
        self.len
    }

    fn clear(&mut self, heap: &mut Heap) {
        self.len = 0;
        self.directory.clear(heap);
        self.directory.shed(0);
    }

    fn reset(&mut self) {
        self.directory.reset();
        (self.len, self.may_shed) = (0, 0);
    }

    fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        self.directory.reserve_for(&source.directory)
    }

    fn copy_from(&mut self, source: &Self) {
        self.directory.copy_from(&source.directory);
        (self.len, self.may_shed) = (source.len, source.may_shed);
    }

    fn footprint_bytes(&self) -> usize {
        self.directory.footprint_bytes()
    }

    fn words(&self) -> impl Iterator<Item = u64> + Clone {
        self.directory.words()
    }

    fn read(
        &mut self,
        heap: &mut Heap,
        mut reader: WordReader<'_>,
    ) -> Result<(), StoreSnapshotError> {
        // The highest index is the null key's.
        let highest = (u32::MAX - 1) as usize / Sizes::<T>::SPAN;
        (self.directory.read(&mut reader))
            .and_then(|()| self.directory.read_far(reader, highest))
            .and_then(|()| self.directory.take_over(heap))
            .inspect_err(|_| self.directory.disown(heap))?;
        let mut next = 0;
        while let Some(number) = self.on(heap).first_from(next) {
            self.len += (self.page_mut(heap, number)).map_or(0, |page| page.header().len());
            next = number + 1;
        }
        Ok(())
    }
}

impl<T: Send + Sync + 'static> MapState<T> {
    #[inline]
    pub(super) fn on<'a>(&'a self, heap: &'a Heap) -> DirectoryOn<'a, MapPage<T>> {
        self.directory.on(heap)
    }

    /// For a key that is not null.
    #[inline]
    #[track_caller]
    pub(super) fn insert(
        &mut self,
        heap: &mut Heap,
        key: RawKey,
        value: T,
    ) -> Result<Option<T>, InsertError<T>> {
        let (number, place) = key.split::<T>();
        let mut page = match self.page_mut(heap, number) {
            Some(mut page) => {
                if let Some((generation, old)) = page.entry(place) {
                    if key.generation == *generation {
                        return Ok(Some(replace(old, value)));
                    }
                    if key.is_newer_than(*generation) {
                        *generation = key.generation;
                        drop(replace(old, value));
                    }
                    return Ok(None);
                }
                page.header().has_room_for(place).then_some(page)
            }
            None => None,
        };
        if page.is_none() {
            if let Err(error) = self.make_room(heap, number, place) {
                return Err(InsertError { error, value });
            }
            page = self.page_mut(heap, number);
        }
        // SAFETY: the place is vacant, and the page had room for it or has been given some.
        unsafe { (page.expect("it has a page")).insert(place, key.generation, value) };
        self.len += 1;
        Ok(None)
    }

    #[inline]
    pub(super) fn remove(&mut self, heap: &mut Heap, key: RawKey) -> Option<T> {
        let (number, place) = key.split::<T>();
        let mut page = self.page_mut(heap, number)?;
        let value = page.remove(place, key.generation)?;
        let has_excess = page.header().len() == 0 || Sizes::<T>::is_wasteful(page.header());
        self.len -= 1;
        if has_excess {
            self.trim(heap, number);
        }
        Some(value)
    }

    pub(super) fn retain(&mut self, heap: &mut Heap, mut keep: impl FnMut(RawKey, &mut T) -> bool) {
        let mut next = 0;
        while let Some(number) = self.on(heap).first_from(next) {
            next = number + 1;
            let Some(memory) = self.directory.on(heap).memory(number) else {
                continue;
            };
            // SAFETY: both the directory and the heap are borrowed exclusively.
            let mut page = unsafe { PageMut::<T>::new(memory.cast()) };
            for place in page.header().places() {
                let (&mut generation, value) = page.entry(place).expect("it has a value");
                let index = (number * Sizes::<T>::SPAN + place) as u32;
                if !keep(RawKey { index, generation }, value) {
                    self.len -= 1;
                    drop(page.remove(place, generation));
                }
            }
            self.trim(heap, number);
        }
    }

    #[inline]
    fn page_mut<'a>(&'a mut self, heap: &'a Heap, number: usize) -> Option<PageMut<'a, T>> {
        let start = self.directory.on(heap).start(number)?;
        // SAFETY: the directory is borrowed exclusively, and the heap keeps the page still.
        Some(unsafe { PageMut::new(start) })
    }

    #[cold]
    #[track_caller]
    fn make_room(&mut self, heap: &mut Heap, number: usize, place: usize) -> Result<(), Error> {
        self.directory.add(number)?;
        let page = self.page_mut(heap, number);
        let (len, top) = page.map_or((0, 0), |page| (page.header().len(), page.header().top()));
        let roomy = Sizes::<T>::roomy(len + 1, top.max(place + 1));
        let tight = PageShape::packed(len + 1);
        let outcome = match self.reshape(heap, number, roomy) {
            // Room to grow is not worth a refusal.
            Err(Error::OutOfMemory { .. } | Error::Fragmented { .. })
                if MapPage::<T>::units(tight) < MapPage::<T>::units(roomy) =>
            {
                heap.planning().retract_request(None);
                self.reshape(heap, number, tight)
            }
            outcome => outcome,
        };
        if outcome.is_err() && self.page_mut(heap, number).is_none() {
            self.directory.free(heap, number);
        }
        outcome
    }

    /// Gives back what the page has too much of. That needs no free bytes, and moves no other block.
    #[cold]
    fn trim(&mut self, heap: &mut Heap, number: usize) {
        let page = self.page_mut(heap, number).expect("it has a page");
        if page.header().len() == 0 {
            *self.directory.note_mut(number) = PageShape::default();
            self.directory.free(heap, number);
            self.may_shed = self.may_shed.saturating_add(SHED_PER_PAGE);
            self.may_shed -= self.directory.shed(self.may_shed);
        } else if Sizes::<T>::is_wasteful(page.header()) {
            let shape = Sizes::<T>::trimmed(page.header());
            let trimmed = self.reshape(heap, number, shape);
            debug_assert_eq!(trimmed, Ok(()), "only growth is refused");
        }
    }

    /// Allocates the page if there is none.
    #[track_caller]
    fn reshape(&mut self, heap: &mut Heap, number: usize, shape: PageShape) -> Result<(), Error> {
        let units = MapPage::<T>::units(shape);
        let (memory, mut refit) = match self.directory.on(heap).memory(number) {
            None => (self.directory.allocate(heap, number, units)?, None),
            Some(memory) if units <= memory.len() => (memory, None),
            Some(_) => {
                // SAFETY: the block grows.
                let (memory, refit) = unsafe { self.directory.resize(heap, number, units)? };
                (memory, Some(refit))
            }
        };
        // SAFETY: the block is ours, and long enough for both shapes.
        unsafe { PageMut::<T>::new(memory.cast()).reshape(shape) };
        *self.directory.note_mut(number) = shape;
        if units < memory.len() {
            // SAFETY: the page has its new shape, which takes that many units.
            let shrunk = unsafe { self.directory.resize(heap, number, units) };
            // A block that stays longer than its shape is still sound.
            refit = shrunk.ok().map(|(_, refit)| refit);
        }
        if let Some(refit) = refit {
            heap.announce_resize(refit);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raw_key_is_the_slot_and_the_odd_generation_that_slotmap_gave() {
        let mut entities = slotmap::SlotMap::new();
        for index in 1..100 {
            for generation in [1, 3, 5] {
                let key = entities.insert(());
                let raw = RawKey::of(key);
                assert_eq!(
                    (raw.index, raw.generation, raw.typed()),
                    (index, generation, key)
                );
                if generation < 5 {
                    entities.remove(key);
                }
            }
        }
    }

    #[test]
    fn far_pages_move_into_the_array_as_the_map_fills() {
        let (mut heap, mut pages) = (Heap::new(4 << 20).unwrap(), MapState::new());
        let indices = (0..5000).map(|page| page * Sizes::<()>::SPAN as u32);
        for index in indices.rev() {
            (pages.insert(
                &mut heap,
                RawKey {
                    index,
                    generation: 1,
                },
                (),
            ))
            .unwrap();
        }
        assert_eq!(pages.directory.len(), 5000);
    }

    #[test]
    fn directory_follows_the_highest_key_down_but_not_at_each_removal() {
        let (mut heap, mut pages) = (Heap::new(1 << 20).unwrap(), MapState::new());
        let key = |page: u32| RawKey {
            index: page * Sizes::<()>::SPAN as u32,
            generation: 1,
        };
        pages.insert(&mut heap, key(999), ()).unwrap();
        pages.remove(&mut heap, key(999)).unwrap();
        assert_eq!(pages.directory.len(), 1000 - SHED_PER_PAGE);

        (0..1000).for_each(|page| _ = pages.insert(&mut heap, key(page), ()).unwrap());
        (50..1000).for_each(|page| pages.remove(&mut heap, key(page)).unwrap());
        assert_eq!(pages.directory.len(), 50);
    }
}

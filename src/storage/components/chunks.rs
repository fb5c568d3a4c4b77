//! A store's values, packed in chunks. Each value has the index of the slot that names it.
//!
//! Invariants:
//! - A chunk holds its [`ChunkFill`], then `capacity` values, and then as many slot indices. The first
//!   `len` of each are initialised.
//! - The directory's note is a copy of that fill, which spares a look-up one cache miss.
//! - Every entry has a chunk. None is empty, and all but the last are full.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::mem::needs_drop;
use core::ptr::NonNull;

use bytemuck::{CheckedBitPattern, checked};

use super::sizing::Sizing;
use super::slot_page::Position;
use super::slots::IdIndex;
use crate::error::{Error, InsertError};
use crate::heap::Heap;
use crate::storage::blocks::{
    AlignedUnit, BlockKind, Directory, DirectoryOn, LONGEST_BLOCK_BYTES, StoreSnapshotError,
    WordReader,
};

/// The kind of block that holds the values of a `Components`.
pub(in crate::storage) struct Chunk<T>(PhantomData<T>);

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(in crate::storage) struct ChunkFill {
    len: u16,
    capacity: u16,
}

/// The initialised entries of one chunk.
pub(super) struct ChunkParts<T> {
    pub(super) indices: NonNull<[IdIndex]>,
    pub(super) values: NonNull<[T]>,
}

pub(super) struct Chunks<T> {
    directory: Directory<Chunk<T>>,
    len: usize,
}

/// The chunks together with their heap.
pub(super) struct ChunksOn<'a, T>(DirectoryOn<'a, Chunk<T>>);

impl<T> Chunk<T> {
    /// The fill has the first unit to itself, so vector loads of the values are aligned.
    const VALUES_OFFSET: usize = size_of::<AlignedUnit<T>>();

    #[inline]
    fn indices_offset(capacity: usize) -> usize {
        (Self::VALUES_OFFSET + capacity * size_of::<T>()).next_multiple_of(align_of::<IdIndex>())
    }

    fn units(capacity: usize) -> usize {
        (Self::indices_offset(capacity) + capacity * size_of::<IdIndex>())
            .div_ceil(size_of::<AlignedUnit<T>>())
    }

    /// # Safety
    /// A chunk of that capacity starts there.
    #[inline]
    unsafe fn parts(start: NonNull<u8>, fill: ChunkFill) -> ChunkParts<T> {
        // SAFETY: both offsets are inside the chunk.
        let (indices, values) = unsafe {
            let indices_offset = Self::indices_offset(fill.capacity.into());
            (start.add(indices_offset), start.add(Self::VALUES_OFFSET))
        };
        ChunkParts {
            indices: NonNull::slice_from_raw_parts(indices.cast(), fill.len.into()),
            values: NonNull::slice_from_raw_parts(values.cast(), fill.len.into()),
        }
    }
}

impl<T: CheckedBitPattern> Chunk<T> {
    /// Whether whole units from a file are a chunk.
    pub(in crate::storage) fn is_valid(bytes: &[u8]) -> bool {
        let Some(fill) = bytes.get(..size_of::<ChunkFill>()) else {
            return false;
        };
        let [len, capacity] = bytemuck::pod_read_unaligned::<[u16; 2]>(fill).map(usize::from);
        let is_valid_at = |place| {
            let value = &bytes[Self::VALUES_OFFSET + place * size_of::<T>()..][..size_of::<T>()];
            checked::try_pod_read_unaligned::<T>(value).is_ok()
        };
        len <= capacity
            && capacity <= LONGEST_BLOCK_BYTES / Sizing::<T>::ENTRY_BYTES
            && Self::units(capacity) <= bytes.len() / size_of::<AlignedUnit<T>>()
            && (0..len).all(is_valid_at)
    }
}

impl<T> BlockKind for Chunk<T> {
    type Unit = AlignedUnit<T>;
    type Note = ChunkFill;

    fn value_name() -> &'static str {
        core::any::type_name::<T>()
    }

    unsafe fn read_note(start: NonNull<u8>) -> ChunkFill {
        // SAFETY: a chunk starts with its fill.
        unsafe { start.cast().read() }
    }

    unsafe fn drop_values(start: NonNull<u8>) {
        if needs_drop::<T>() {
            // SAFETY: the caller gives the chunk up, which starts with its fill.
            unsafe {
                Self::parts(start, start.cast().read())
                    .values
                    .drop_in_place()
            }
        }
    }
}

impl<T> Chunks<T> {
    pub(super) const fn new() -> Self {
        Self {
            directory: Directory::new(),
            len: 0,
        }
    }

    /// The number of values.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn directory(&self) -> &Directory<Chunk<T>> {
        &self.directory
    }

    pub(super) fn reset(&mut self) {
        self.directory.reset();
        self.len = 0;
    }

    pub(super) fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        self.directory.reserve_for(&source.directory)
    }

    pub(super) fn copy_from(&mut self, source: &Self) {
        self.directory.copy_from(&source.directory);
        self.len = source.len;
    }
}

impl<T: Send + Sync + 'static> Chunks<T> {
    #[inline]
    pub(super) fn on<'a>(&'a self, heap: &'a Heap) -> ChunksOn<'a, T> {
        ChunksOn(self.directory.on(heap))
    }

    /// Adds a value at the end, or gives it back.
    #[inline]
    #[track_caller]
    pub(super) fn push(
        &mut self,
        heap: &mut Heap,
        index: IdIndex,
        value: T,
    ) -> Result<Position, InsertError<T>> {
        let (number, start, mut fill) = match self.last(heap) {
            Some(last @ (_, _, fill)) if fill.len < fill.capacity => last,
            _ => match self.add_chunk(heap) {
                Ok(added) => added,
                Err(error) => return Err(InsertError { error, value }),
            },
        };
        let place = usize::from(fill.len);
        fill.len += 1;
        // SAFETY: the chunk has room for one more, and the directory is borrowed exclusively.
        unsafe {
            let parts = Chunk::<T>::parts(start, fill);
            parts.indices.cast().add(place).write(index);
            parts.values.cast().add(place).write(value);
            start.cast().write(fill);
        }
        *self.directory.note_mut(number) = fill;
        self.len += 1;
        Ok(Sizing::<T>::position(number, place))
    }

    /// Takes a value out, and puts the last in its place. Returns it, and the slot of the value that
    /// was last. The caller then calls [`trim`](Self::trim). Panics if there is no such value.
    #[inline]
    pub(super) fn swap_remove(&mut self, heap: &Heap, position: Position) -> (T, IdIndex) {
        let (hole_index, hole) = self.on(heap).entry(position).expect("there is a value");
        let (number, start, mut fill) = self.last(heap).expect("there is a chunk");
        fill.len = fill.len.checked_sub(1).expect("no chunk is empty");
        *self.directory.note_mut(number) = fill;
        self.len -= 1;
        // SAFETY: both entries are initialised, and the last no longer counts. They may be the same.
        unsafe {
            start.cast().write(fill);
            let parts = Chunk::<T>::parts(start, fill);
            let last_index = parts.indices.cast().add(fill.len.into()).read();
            let value = hole.read();
            hole.copy_from(parts.values.cast().add(fill.len.into()), 1);
            hole_index.write(last_index);
            (value, last_index)
        }
    }

    /// Frees the last chunk if it is empty.
    #[inline]
    pub(super) fn trim(&mut self, heap: &mut Heap) {
        if self.directory.note(self.directory.len() - 1).len == 0 {
            self.directory.pop(heap);
        }
    }

    pub(super) fn clear(&mut self, heap: &mut Heap) {
        self.len = 0;
        self.directory.clear(heap);
    }

    /// Like [`Directory::read`].
    pub(super) fn read(
        &mut self,
        heap: &mut Heap,
        reader: &mut WordReader<'_>,
    ) -> Result<(), StoreSnapshotError> {
        self.directory.read(reader)?;
        self.directory.take_over(heap)?;
        let chunks = self.directory.len();
        for number in 0..chunks {
            let ChunkFill { len, capacity } = *self.directory.note(number);
            let is_full_enough = len > 0 && (len == capacity || number + 1 == chunks);
            if !is_full_enough || number >= Sizing::<T>::MOST_CHUNKS {
                return Err(StoreSnapshotError::Mismatch);
            }
            self.len += usize::from(len);
        }
        Ok(())
    }

    pub(super) fn disown(&mut self, heap: &mut Heap) {
        self.len = 0;
        self.directory.disown(heap);
    }

    #[inline]
    fn last(&self, heap: &Heap) -> Option<(usize, NonNull<u8>, ChunkFill)> {
        let number = self.directory.len().wrapping_sub(1);
        let (start, fill) = self.on(heap).chunk(number)?;
        Some((number, start, fill))
    }

    #[cold]
    #[track_caller]
    fn add_chunk(&mut self, heap: &mut Heap) -> Result<(usize, NonNull<u8>, ChunkFill), Error> {
        let capacity = Sizing::<T>::next_capacity(heap, self.directory.len(), self.len)?;
        let memory = self.directory.push(heap, Chunk::<T>::units(capacity))?;
        let fill = ChunkFill {
            len: 0,
            capacity: capacity as u16,
        };
        Ok((self.directory.len() - 1, memory.cast(), fill))
    }
}

impl<'a, T: Send + Sync + 'static> ChunksOn<'a, T> {
    /// As [`DirectoryOn::with_writes`].
    #[inline]
    pub(super) fn with_writes(self, may_write: bool) -> Self {
        Self(self.0.with_writes(may_write))
    }

    /// The number of chunks.
    pub(super) fn count(self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn parts(self, number: usize) -> Option<ChunkParts<T>> {
        let (start, fill) = self.chunk(number)?;
        // SAFETY: the fill is that chunk's.
        Some(unsafe { Chunk::parts(start, fill) })
    }

    /// Where a chunk's values start, to prefetch them.
    #[inline]
    pub(super) fn address(self, number: usize) -> Option<NonNull<u8>> {
        // SAFETY: the offset is inside the chunk, or at its end.
        (self.0.start_to_read(number)).map(|start| unsafe { start.add(Chunk::<T>::VALUES_OFFSET) })
    }

    /// The value at a position, if its chunk was found before in this epoch.
    #[inline]
    pub(super) fn known_value(self, position: Position) -> Option<NonNull<T>> {
        let (number, place) = Sizing::<T>::split(position);
        let (start, fill) = (self.0.known_start(number)?, self.0.note(number)?);
        // SAFETY: the fill is that chunk's, and the place is within it.
        (place < fill.len.into())
            .then(|| unsafe { Chunk::<T>::parts(start, fill).values.cast().add(place) })
    }

    pub(super) fn indices(self, number: usize) -> &'a [IdIndex] {
        // SAFETY: they are initialised, and change only while the chunks are not shared.
        (self.parts(number)).map_or(&[], |parts| unsafe { parts.indices.as_ref() })
    }

    #[inline]
    pub(super) fn entry(self, position: Position) -> Option<(NonNull<IdIndex>, NonNull<T>)> {
        let (number, place) = Sizing::<T>::split(position);
        let ChunkParts { indices, values } = self.parts(number)?;
        // SAFETY: the place is within both parts.
        (place < values.len())
            .then(|| unsafe { (indices.cast().add(place), values.cast().add(place)) })
    }

    #[inline]
    fn chunk(self, number: usize) -> Option<(NonNull<u8>, ChunkFill)> {
        let fill = self.0.note(number)?;
        Some((self.0.start(number)?, fill))
    }
}

impl<T> Clone for ChunksOn<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for ChunksOn<'_, T> {}

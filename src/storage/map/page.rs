//! The memory of one page: a [`PageHeader`], and then its entries.
//!
//! Invariants:
//! - The block is long enough for the header's shape.
//! - Each place in the header's masks has an initialised entry at its position.
//! - In a direct page, a vacant position has the generation zero, which no key has.

#![allow(unsafe_code)]

use core::hint::select_unpredictable;
use core::marker::PhantomData;
use core::mem::needs_drop;
use core::ops::Range;
use core::ptr::NonNull;

use bytemuck::{CheckedBitPattern, checked};

use super::shape::{GROUP, GROUPS, PageHeader, PageShape, Shift, Sizes, bits};
use crate::storage::blocks::{AlignedUnit, BlockKind, prefetch};

const HEADER_BYTES: usize = size_of::<PageHeader>().next_multiple_of(16);

/// A shift of up to so many small entries always takes that many steps. That is quicker than the
/// branches of `memmove` on a length that follows no pattern.
const SHORT_SHIFT: usize = 6;
const SHORT_SHIFT_ENTRY_BYTES: usize = 32;

const LONGEST_PREFETCHED_BYTES: usize = 64;

/// The kind of block that holds the values of a map.
pub(in crate::storage) struct MapPage<T>(PhantomData<T>);

/// Points to a page's entries, from one position on.
pub(super) struct Entries<T> {
    generations: NonNull<u32>,
    values: NonNull<T>,
}

/// A page that nothing else is using.
pub(super) struct PageMut<'a, T> {
    start: NonNull<u8>,
    header: &'a mut PageHeader,
    values: PhantomData<&'a mut T>,
}

impl<T> MapPage<T> {
    pub(super) fn units(shape: PageShape) -> usize {
        let capacity = shape.capacity();
        let bytes = Entries::<T>::values_offset(capacity) + capacity * size_of::<T>();
        bytes.div_ceil(size_of::<AlignedUnit<T>>())
    }
}

impl<T: CheckedBitPattern> MapPage<T> {
    /// Whether whole units from a file are a page.
    pub(in crate::storage) fn is_valid(bytes: &[u8]) -> bool {
        let start = NonNull::from(bytes).cast::<u8>();
        if bytes.len() < HEADER_BYTES || !start.cast::<AlignedUnit<T>>().is_aligned() {
            return false;
        }
        // SAFETY: the bytes are there and aligned, and any are a header.
        let header = unsafe { start.cast::<PageHeader>().as_ref() };
        let shape = header.shape();
        let is_valid_at = |place| {
            // SAFETY: the header is sound by now, and the bytes are long enough for its shape.
            unsafe {
                let entries = Entries::<T>::of(start, shape);
                let Some(position) = header.position(place) else {
                    return !shape.covers(place) || entries.at(place).generation() == 0;
                };
                let entry = entries.at(position);
                let value = NonNull::slice_from_raw_parts(entry.value().cast(), size_of::<T>());
                entry.generation() % 2 == 1
                    && checked::try_pod_read_unaligned::<T>(value.as_ref()).is_ok()
            }
        };
        header.is_sound(Sizes::<T>::SPAN)
            && Self::units(shape) <= bytes.len() / size_of::<AlignedUnit<T>>()
            && (0..Sizes::<T>::SPAN).all(is_valid_at)
    }
}

impl<T> BlockKind for MapPage<T> {
    type Unit = AlignedUnit<T>;
    type Note = PageShape;

    const IS_SPARSE: bool = true;

    fn value_name() -> &'static str {
        core::any::type_name::<T>()
    }

    unsafe fn read_note(start: NonNull<u8>) -> PageShape {
        // SAFETY: a page starts with its header.
        unsafe { start.cast::<PageHeader>().as_ref() }.shape()
    }

    unsafe fn drop_values(start: NonNull<u8>) {
        if needs_drop::<T>() {
            // SAFETY: the caller gives the page up. Once gathered, its values are one slice.
            unsafe {
                let mut page = PageMut::<T>::new(start);
                page.gather_values().drop_in_place();
            }
        }
    }
}

impl<T> Entries<T> {
    /// Each generation lies before its value, so that a look-up reads one cache line. Where that would
    /// need padding, all generations lie before all values.
    const IS_INTERLEAVED: bool = align_of::<T>() <= 4 && size_of::<T>().is_multiple_of(4);

    pub(super) const DANGLING: Self = Self {
        generations: NonNull::dangling(),
        values: NonNull::dangling(),
    };

    #[inline]
    fn values_offset(capacity: usize) -> usize {
        (HEADER_BYTES + capacity * size_of::<u32>()).next_multiple_of(align_of::<T>())
    }

    /// # Safety
    /// A page that is long enough for the shape starts there.
    #[inline]
    pub(super) unsafe fn of(start: NonNull<u8>, shape: PageShape) -> Self {
        let values_offset = if Self::IS_INTERLEAVED {
            HEADER_BYTES
        } else {
            Self::values_offset(shape.capacity())
        };
        // SAFETY: both offsets are inside the page.
        unsafe {
            Self {
                generations: start.add(HEADER_BYTES).cast(),
                values: start.add(values_offset).cast(),
            }
        }
    }

    /// # Safety
    /// The position is at most the capacity.
    #[inline]
    pub(super) unsafe fn at(self, position: usize) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            if Self::IS_INTERLEAVED {
                let generations = self
                    .generations
                    .byte_add(position * Sizes::<T>::ENTRY_BYTES);
                Self {
                    generations,
                    ..self
                }
            } else {
                Self {
                    generations: self.generations.add(position),
                    values: self.values.add(position),
                }
            }
        }
    }

    /// # Safety
    /// This is an entry, or a vacant position of a direct page.
    #[inline]
    pub(super) unsafe fn generation(self) -> u32 {
        // SAFETY: the caller's promise.
        unsafe { self.generations.read() }
    }

    /// # Safety
    /// The position is below the capacity.
    #[inline]
    pub(super) unsafe fn value(self) -> NonNull<T> {
        if Self::IS_INTERLEAVED {
            // SAFETY: the value follows its generation.
            unsafe { self.generations.add(1).cast() }
        } else {
            self.values
        }
    }

    /// The positions need not be in the page. Large values are left alone, as few systems read all
    /// of one.
    #[inline]
    pub(super) fn prefetch(self, position: usize, count: usize) {
        let of = |first: usize, stride: usize| {
            if stride <= LONGEST_PREFETCHED_BYTES {
                prefetch(first.wrapping_add(position * stride), count * stride);
            }
        };
        if Self::IS_INTERLEAVED {
            of(self.generations.addr().get(), Sizes::<T>::ENTRY_BYTES);
        } else {
            of(self.generations.addr().get(), size_of::<u32>());
            of(self.values.addr().get(), size_of::<T>());
        }
    }

    /// # Safety
    /// Both ranges are within the capacity, and nothing borrows them.
    #[inline]
    unsafe fn copy(self, from: Range<usize>, to: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            self.at(from.start)
                .copy_to(self.at(to), from.end - from.start)
        }
    }

    /// # Safety
    /// Both positions are below the capacity, and nothing borrows those between.
    #[inline]
    unsafe fn shift(self, Shift { from, to }: Shift) {
        let distance = from.abs_diff(to);
        if Sizes::<T>::ENTRY_BYTES > SHORT_SHIFT_ENTRY_BYTES || distance > SHORT_SHIFT {
            let (low, is_rising) = (from.min(to), usize::from(from < to));
            let first = low + is_rising;
            // SAFETY: both ranges lie between the two positions.
            return unsafe { self.copy(first..first + distance, low + 1 - is_rising) };
        }
        let (step, mut hole) = (if from < to { 1 } else { -1 }, from);
        for passed in 0..SHORT_SHIFT {
            let next = hole.wrapping_add_signed(select_unpredictable(passed < distance, step, 0));
            // SAFETY: both lie between the two positions. The copy is untyped, and may be to itself.
            unsafe { self.at(next).copy_to(self.at(hole), 1) };
            hole = next;
        }
    }

    /// # Safety
    /// Both have so many positions left, and nothing borrows those.
    #[inline]
    unsafe fn copy_to(self, target: Self, count: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            if Self::IS_INTERLEAVED {
                let words = count * Sizes::<T>::ENTRY_BYTES / size_of::<u32>();
                self.generations.copy_to(target.generations, words);
            } else {
                self.generations.copy_to(target.generations, count);
                self.values.copy_to(target.values, count);
            }
        }
    }
}

impl<T> Clone for Entries<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Entries<T> {}

impl<T> PageMut<'_, T> {
    /// # Safety
    /// A page starts there, and nothing else uses or moves it while this lives.
    #[inline]
    pub(super) unsafe fn new(start: NonNull<u8>) -> Self {
        Self {
            start,
            // SAFETY: the caller's promise.
            header: unsafe { start.cast().as_mut() },
            values: PhantomData,
        }
    }

    #[inline]
    pub(super) fn header(&self) -> &PageHeader {
        self.header
    }

    #[inline]
    fn entries(&self) -> Entries<T> {
        // SAFETY: the block is long enough for its shape.
        unsafe { Entries::of(self.start, self.header.shape()) }
    }

    /// The generation and the value of a place.
    #[inline]
    pub(super) fn entry(&mut self, place: usize) -> Option<(&mut u32, &mut T)> {
        let position = self.header.position(place)?;
        // SAFETY: the place has an entry, and the page is borrowed exclusively.
        unsafe {
            let mut entry = self.entries().at(position);
            let value = entry.value().as_mut();
            Some((entry.generations.as_mut(), value))
        }
    }

    /// # Safety
    /// The place is vacant and below the span, and the header has room for it.
    #[inline]
    pub(super) unsafe fn insert(&mut self, place: usize, generation: u32, value: T) {
        let (entries, (position, shift)) = (self.entries(), self.header.occupy(place));
        // SAFETY: the header keeps positions within the capacity, and the shift frees this one.
        unsafe {
            if let Some(shift) = shift {
                entries.shift(shift);
            }
            let entry = entries.at(position);
            entry.generations.write(generation);
            entry.value().write(value);
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, place: usize, generation: u32) -> Option<T> {
        let (entries, position) = (self.entries(), self.header.position(place)?);
        // SAFETY: the place has an entry, which the header stops counting once it is read.
        unsafe {
            let entry = entries.at(position);
            if entry.generation() != generation {
                return None;
            }
            let value = entry.value().read();
            match self.header.vacate(place, position) {
                Some(shift) => entries.shift(shift),
                None => entry.generations.write(0),
            }
            Some(value)
        }
    }

    /// Lays the entries out anew, in place.
    ///
    /// # Safety
    /// The block is long enough for the new shape as well.
    pub(super) unsafe fn reshape(&mut self, shape: PageShape) {
        assert!(self.header.fits(shape));
        let keeps_positions = shape.is_direct() && self.header.shape().is_direct();
        // SAFETY: both shapes have the positions that are moved. The generations start at the same
        // offset in both, and the values start after all of them.
        unsafe {
            let taken = if keeps_positions {
                self.header.top()
            } else {
                self.gather();
                self.header.len()
            };
            let old = self.entries();
            self.header.reshape(shape);
            if !Entries::<T>::IS_INTERLEAVED {
                old.values.copy_to(self.entries().values, taken);
            }
            if !keeps_positions {
                self.scatter();
            }
        }
        self.zero_vacant_generations();
    }

    /// Moves the entries to the first positions, and leaves the header as it is.
    unsafe fn gather(&mut self) {
        let (entries, mut to) = (self.entries(), 0);
        let mut append = |from: Range<usize>| {
            let count = from.len();
            // SAFETY: entries come in order and move down, so none is overwritten.
            unsafe { entries.copy(from, to) };
            to += count;
        };
        if self.header.shape().is_direct() {
            (self.header.places()).for_each(|place| append(place..place + 1));
        } else {
            (0..GROUPS).for_each(|group| append(self.header.packed_range(group)));
        }
    }

    /// Moves gathered entries to where the header says that they are.
    unsafe fn scatter(&mut self) {
        let (entries, mut end) = (self.entries(), self.header.len());
        let mut place_last = |count: usize, to| {
            let from = end - count..end;
            // SAFETY: entries come in reverse and move up, so none is overwritten.
            unsafe { entries.copy(from, to) };
            end -= count;
        };
        for group in (0..GROUPS).rev() {
            if self.header.shape().is_direct() {
                let from_the_top = bits(self.header.mask(group).reverse_bits());
                from_the_top.for_each(|down| place_last(1, (group + 1) * GROUP - 1 - down));
            } else {
                let range = self.header.packed_range(group);
                place_last(range.len(), range.start);
            }
        }
    }

    /// Moves the values together. It is no page afterwards.
    unsafe fn gather_values(&mut self) -> NonNull<[T]> {
        let (entries, len) = (self.entries(), self.header.len());
        // SAFETY: the values move down in order, to an address that is aligned for them.
        unsafe {
            self.gather();
            if Entries::<T>::IS_INTERLEAVED {
                for position in 0..len {
                    let value = entries.at(position).value();
                    value.copy_to(entries.values.add(position), 1);
                }
            }
        }
        NonNull::slice_from_raw_parts(entries.values, len)
    }

    fn zero_vacant_generations(&mut self) {
        let (entries, shape) = (self.entries(), self.header.shape());
        for group in 0..GROUPS {
            let vacant = bits(!self.header.mask(group)).map(|bit| group * GROUP + bit);
            for place in vacant.take_while(|&place| shape.covers(place)) {
                // SAFETY: the position is within the capacity, and holds no entry.
                unsafe { entries.at(place).generations.write(0) };
            }
        }
    }
}

//! Slices that grow and shrink at their end, as dynamic arrays with geometric growth.
//!
//! A list's capacity is four bits of its slot, so it has the records and the handle of any slice. It
//! follows from the calls alone.

use core::mem::needs_drop;
use core::ptr::NonNull;

use super::place::Refit;
use super::slow_path::SlowPathFlag;
use super::state::Heap;
use super::types::{built_in, count_in};
use crate::error::{Error, InsertError};
use crate::handle::Handle;
use crate::memory::prefetch;
use crate::space::{Block, Flags, Grain, Granule, Header, Key, Units};

/// A list that moves gets a *step* of spare room at least, and three at most. A step is a power of two
/// up to this share of a long list,
const STEP_SHARE: u32 = 16;
/// and up to half of a short one, which so doubles, as far as this many units.
const LONGEST_DOUBLING_STEP: u32 = 64;
/// A list keeps up to this capacity however far it is cut, since it is likely to be filled again.
const ALWAYS_KEPT: Units = Units(256);

/// The capacity that a list of `len` gets when it moves. It keeps that while it grows or shrinks by a step.
#[inline]
fn roomy(Units(len): Units) -> Units {
    let step = 1
        << (len / STEP_SHARE)
            .max((len / 2).clamp(1, LONGEST_DOUBLING_STEP))
            .ilog2();
    Units(len.saturating_add(3 * step - 1) & !(2 * step - 1))
}

#[inline]
fn size_of_items<T>(count: usize) -> u64 {
    (count as u64).saturating_mul(size_of::<T>() as u64)
}

/// The grain with which a list grows to `size`.
fn grain_to_grow(list: Header, size: u64) -> Grain {
    let len = Granule::BYTES.holding(size);
    match len <= list.capacity(Granule::BYTES) {
        true => list.flags.grain(),
        false => Grain::of(roomy(len)),
    }
}

/// Whether a list keeps its capacity when it is cut to `size`. That stays at most what two moves would give.
#[inline]
fn keeps_capacity(list: Header, size: u64) -> bool {
    let capacity_for = |size| size + list.flags.grain().spare_bytes(size);
    let capacity = capacity_for(list.size);
    let is_within = |most| capacity <= Granule::BYTES.measure(most);
    capacity_for(size) == capacity
        && (is_within(ALWAYS_KEPT) || is_within(roomy(roomy(Granule::BYTES.holding(size)))))
}

/// The grain with which a list shrinks to `size`. Its capacity does not rise.
fn grain_to_shrink(list: Header, size: u64) -> Grain {
    let (len, grain) = (Granule::BYTES.holding(size), list.flags.grain());
    if grain == Grain::NONE || keeps_capacity(list, size) {
        return grain;
    }
    let anew = Grain::of(roomy(len));
    match size > 0 && anew.capacity(len) <= list.capacity(Granule::BYTES) {
        true => anew,
        false => Grain::NONE,
    }
}

/// Lists. Any slice can be one.
///
/// A list that grows gets spare room, so each call takes amortised O(1) for each item. It doubles up to
/// 4 KiB, and from 16 KiB it gets at most a fifth more than it needs. The room counts as used, and
/// snapshots and files keep it. [`resize`](Heap::resize) gives all of it back.
impl Heap {
    /// Adds `value` to the end of a slice, which keeps its handle and its alignment.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let path = heap.insert_slice(&[1_u16])?;
    /// heap.push(path, 2)?;
    /// heap.extend_from_slice(path, &[3, 4])?;
    /// heap.truncate(path, 3)?;
    /// assert_eq!(heap[path], [1, 2, 3]);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`resize`](Self::resize). The error holds the value, and the slice is as it was. Where
    /// only the spare room does not fit, the slice does without.
    #[inline]
    pub fn push<T: Send + Sync + 'static>(
        &mut self,
        list: Handle<[T]>,
        value: T,
    ) -> Result<(), InsertError<T>> {
        let Some(end) = self.lengthen_in_place(list, 1) else {
            return self.push_slowly(list, value);
        };
        // SAFETY: the block has room for one more there, which is not initialised.
        unsafe { end.write(value) };
        Ok(())
    }

    #[cold]
    #[inline(never)]
    fn push_slowly<T: Send + Sync + 'static>(
        &mut self,
        list: Handle<[T]>,
        value: T,
    ) -> Result<(), InsertError<T>> {
        match self.lengthen(list, 1) {
            Ok((end, refit)) => {
                // SAFETY: as in `push`.
                unsafe { end.write(value) };
                self.announce_resize(refit);
                Ok(())
            }
            Err(error) => Err(InsertError { error, value }),
        }
    }

    /// Clones `items` onto the end of a slice. If a clone panics, the slice has the items that it had.
    ///
    /// # Errors
    /// Those of [`push`](Self::push).
    #[inline]
    pub fn extend_from_slice<T>(&mut self, list: Handle<[T]>, items: &[T]) -> Result<(), Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        /// Takes the new items off again, unless they were all written.
        struct Growth<'a, T: Send + Sync + 'static> {
            heap: &'a mut Heap,
            list: Handle<[T]>,
            unwritten: usize,
            refit: Option<Refit>,
        }
        impl<T: Send + Sync + 'static> Drop for Growth<'_, T> {
            #[inline]
            fn drop(&mut self) {
                let mut cut = None;
                if self.unwritten > 0 {
                    let (key, block) = self.heap.resolve(self.list).expect("it has just grown");
                    cut = (self.heap).shorten::<T>(
                        key,
                        block,
                        count_in::<[T]>(block) - self.unwritten,
                    );
                }
                self.heap.announce_any(self.refit.take());
                self.heap.announce_any(cut);
            }
        }
        let (end, refit) = match self.lengthen_in_place(list, items.len()) {
            Some(end) => (end, None),
            None => (self.lengthen(list, items.len())).map(|(end, refit)| (end, Some(refit)))?,
        };
        let mut growth = Growth {
            heap: self,
            list,
            unwritten: items.len(),
            refit,
        };
        // SAFETY: the block has room for that many more there, and is not borrowed.
        let room = unsafe { NonNull::slice_from_raw_parts(end.cast(), items.len()).as_mut() };
        // If a clone panics, this drops the clones that it has made.
        <[core::mem::MaybeUninit<T>]>::write_clone_of_slice(room, items);
        growth.unwritten = 0;
        Ok(())
    }

    /// Drops the items of a slice from `len` on, if it has any. It needs no free bytes, and gives spare
    /// room back so that a list keeps at most four times its length, or 4 KiB. So a short list that is cut to
    /// nothing is filled again without a move.
    ///
    /// # Errors
    /// - [`Error::InvalidHandle`] if the handle names no block.
    /// - [`Error::Pinned`] if the block holds a pin, or is in the pinned region.
    #[inline]
    pub fn truncate<T: Send + Sync + 'static>(
        &mut self,
        list: Handle<[T]>,
        len: usize,
    ) -> Result<(), Error> {
        if !needs_drop::<T>()
            && let Some((key, Block { header, .. })) = self.resolve_ordinary_list(list)
            && let size = header.size.min(size_of_items::<T>(len))
            && keeps_capacity(header, size)
        {
            self.placement.set_size(key, size as u32);
            return Ok(());
        }
        self.truncate_slowly(list, len)
    }

    #[inline(never)]
    fn truncate_slowly<T: Send + Sync + 'static>(
        &mut self,
        list: Handle<[T]>,
        len: usize,
    ) -> Result<(), Error> {
        let (key, block) = self.resolve_list(list)?;
        let Some(cut @ 1..) = count_in::<[T]>(block).checked_sub(len) else {
            return Ok(());
        };
        let items = self.pointer_to_write::<[T]>(key, block).cast::<T>();
        // SAFETY: these are the last items, which are not borrowed and are cut off straight after.
        let drop_tail =
            || unsafe { NonNull::slice_from_raw_parts(items.add(len), cut).drop_in_place() };
        self.finally(drop_tail, |heap| {
            let refit = heap.shorten::<T>(key, block, len);
            heap.announce_any(refit);
        });
        Ok(())
    }

    #[inline]
    fn resolve_list<T: Send + Sync + 'static>(
        &self,
        list: Handle<[T]>,
    ) -> Result<(Key, Block), Error> {
        let (key, block) = self.resolve(list).ok_or(Error::InvalidHandle)?;
        match block.header.flags.has(Flags::PINNED | Flags::OUTSIDE) {
            true => Err(Error::Pinned),
            false => Ok((key, block)),
        }
    }

    /// A list that has no flag but its spare room. Within its capacity, its size is of no concern to any hook.
    #[inline(always)]
    fn resolve_ordinary_list<T: Send + Sync + 'static>(
        &self,
        list: Handle<[T]>,
    ) -> Option<(Key, Block)> {
        let key = Key::of(list);
        let block = (self.table()).get_within(key, built_in::<[T]>(), Flags::SPARE)?;
        (self.contents.types.is::<[T]>(block.header.tag)).then_some((key, block))
    }

    /// Like [`lengthen`](Self::lengthen), if the list has the room.
    #[inline(always)]
    fn lengthen_in_place<T: Send + Sync + 'static>(
        &mut self,
        list: Handle<[T]>,
        more: usize,
    ) -> Option<NonNull<T>> {
        let (key, Block { offset, header }) = self.resolve_ordinary_list(list)?;
        let growth = u32::try_from(more.saturating_mul(size_of::<T>())).ok()?;
        (u64::from(growth) <= header.flags.grain().spare_bytes(header.size)).then_some(())?;
        let start = self.contents.bytes.pointer(offset);
        (self.placement).set_size(key, (header.size as u32).checked_add(growth)?);
        // SAFETY: that is the end of the old contents.
        let end = unsafe { start.add(header.size as usize) };
        // A store that misses the cache would start to load its line only as it retires.
        prefetch(end.as_ptr());
        Some(end.cast())
    }

    /// Adds `more` items that are not initialised, and returns where they start. The caller writes them,
    /// and then announces the resize.
    #[inline(never)]
    fn lengthen<T: Send + Sync + 'static>(
        &mut self,
        list: Handle<[T]>,
        more: usize,
    ) -> Result<(NonNull<T>, Refit), Error> {
        let (key, block) = self.resolve_list(list)?;
        let len = count_in::<[T]>(block);
        let count = len.checked_add(more).ok_or(Error::LimitExceeded {
            what: "a growth in items",
            requested: more,
            limit: usize::MAX - len,
        })?;
        let size = size_of_items::<T>(count);
        let grain = grain_to_grow(block.header, size);
        let refit = match self.refit_with_spare::<[T]>(key, count, grain) {
            // Room to grow is not worth a refusal.
            Err(Error::OutOfMemory { .. } | Error::Fragmented { .. }) if grain != Grain::NONE => {
                self.planning().retract_request(None);
                self.refit::<[T]>(key, count)
            }
            outcome => outcome,
        }?;
        let items = self.pointer::<[T]>(self.table().block(key.index));
        // SAFETY: the block has at least `len` items.
        Ok((unsafe { items.cast().add(len) }, refit))
    }

    /// Cuts a list that may be resized to `len` items, and drops none. The caller announces the resize.
    #[inline(never)]
    fn shorten<T: Send + Sync + 'static>(
        &mut self,
        key: Key,
        block: Block,
        len: usize,
    ) -> Option<Refit> {
        let (header, size) = (block.header, size_of_items::<T>(len));
        let grain = grain_to_shrink(header, size);
        let is_same_range =
            grain.capacity(Granule::BYTES.holding(size)) == header.capacity(Granule::BYTES);
        if is_same_range
            && header.flags == Flags::NONE.with_grain(grain)
            && !self.slow_path().has(SlowPathFlag::Hooks)
        {
            self.placement.set_size(key, size as u32);
            return None;
        }
        let refit = self.refit_with_spare::<[T]>(key, len, grain);
        Some(refit.expect("only growth is refused"))
    }

    #[inline]
    fn announce_any(&mut self, refit: Option<Refit>) {
        if let Some(refit) = refit {
            self.announce_resize(refit);
        }
    }
}

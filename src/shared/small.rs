//! Allocates and frees small blocks of any type in the thread's own cache, without the heap's lock.
//!
//! Each call gives `None` if it needs that lock after all, and has then changed nothing. No type here has a
//! destructor, so a copy of a value can be forgotten, and the heap need not know such a block to be dropped.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::{MaybeUninit, needs_drop};
use core::ptr::NonNull;

use super::SharedHeap;
use super::atomics::SPINS;
use super::latches::{Descriptor, TagAndSize};
use super::thread_cache::{ThreadCache, list_for};
use super::threads;
use crate::handle::Handle;
use crate::heap::{Storable, is_primitive};
use crate::space::{Key, LONGEST_LISTED, SlotIndex, SlotList, UNIT};

/// The list that a cache keeps for such blocks, if it does.
#[inline]
pub(super) fn cached_list<T: ?Sized>(layout: Layout) -> Option<SlotList> {
    list_for(layout.size()).filter(|_| layout.align() <= UNIT && !needs_drop::<T>())
}

impl SharedHeap {
    #[inline]
    pub(super) fn alloc_small(&self, layout: Layout) -> Option<Handle<[u8]>> {
        // SAFETY: the block has that many bytes, and zeroes are bytes.
        unsafe { self.new_small(layout, move |start| start.write_bytes(0, layout.size())) }
    }

    /// # Safety
    /// A copy of the bytes is a valid `T`, for as long as the caller uses it.
    #[inline]
    pub(super) unsafe fn copy_small<T: Storable + ?Sized>(
        &self,
        original: &T,
    ) -> Option<Handle<T>> {
        let (from, layout) = (
            NonNull::from_ref(original).cast::<u8>(),
            Layout::for_value(original),
        );
        // SAFETY: the block is as long as the original and apart from it, and the caller's promise.
        unsafe {
            self.new_small(layout, move |start| {
                from.copy_to_nonoverlapping(start, layout.size())
            })
        }
    }

    /// Gives the value back if there is no block for it.
    #[inline]
    pub(super) fn insert_small<T: Send + Sync + 'static>(&self, value: T) -> Result<Handle<T>, T> {
        // SAFETY: the value moves, since the original goes unless the copy does.
        unsafe { self.copy_small(&value) }.ok_or(value)
    }

    #[inline]
    pub(super) fn insert_small_str(&self, text: &str) -> Option<Handle<str>> {
        // SAFETY: text is its bytes.
        unsafe { self.copy_small(text) }
    }

    /// The heap must have heard that the type is plain.
    #[inline]
    pub(super) fn insert_small_pods<T>(&self, items: &[T]) -> Option<Handle<[T]>>
    where
        T: bytemuck::Pod + Send + Sync,
    {
        let types = &self.latches.types;
        types
            .tag_of(TypeId::of::<[T]>())
            .filter(|&tag| types.is_plain(tag))?;
        // SAFETY: the items are `Copy`.
        unsafe { self.copy_small(items) }
    }

    #[inline]
    pub(super) fn insert_small_clones<T>(&self, items: &[T]) -> Option<Handle<[T]>>
    where
        T: Clone + Send + Sync + 'static,
    {
        #[repr(C, align(16))]
        struct Buffer([MaybeUninit<u8>; LONGEST_LISTED.0 as usize * UNIT]);

        if is_primitive::<[T]>() {
            // SAFETY: numbers are `Copy`.
            return unsafe { self.copy_small(items) };
        }
        let list = cached_list::<T>(Layout::for_value(items))?;
        self.own_cache()
            .filter(|cache| cache.is_open())?
            .first(list)?;
        // A clone may take any time, so it is made before the block is seized.
        let mut buffer = MaybeUninit::<Buffer>::uninit();
        // SAFETY: the items have a list, so the buffer has their size and alignment.
        let room =
            unsafe { core::slice::from_raw_parts_mut(buffer.as_mut_ptr().cast(), items.len()) };
        let clones: &[T] = room.write_clone_of_slice(items);
        // SAFETY: the clones move, since the buffer is not used again.
        unsafe { self.copy_small(clones) }
    }

    #[inline]
    pub(super) fn free_small<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<()> {
        self.end_small(handle, |_| ())
    }

    #[inline]
    pub(super) fn remove_small<T: Send + Sync + 'static>(&self, handle: Handle<T>) -> Option<T> {
        // SAFETY: the block is a `T` that nobody else has, and is freed next.
        self.end_small(handle, |block| unsafe { block.start().cast().read() })
    }

    /// # Safety
    /// `fill` makes a `T` of this layout at the address that it gets.
    #[inline(always)]
    unsafe fn new_small<T: Storable + ?Sized>(
        &self,
        layout: Layout,
        fill: impl Fn(NonNull<u8>) + Copy,
    ) -> Option<Handle<T>> {
        let (list, cache) = (cached_list::<T>(layout)?, self.own_cache()?);
        let contents =
            TagAndSize::new(self.latches.types.tag_of(TypeId::of::<T>())?, layout.size());
        self.between_moves(
            #[inline(always)]
            move || cache.alloc(&self.latches, contents, fill).map(Key::handle),
            move || cache.first(list),
        )
    }

    #[inline(always)]
    fn end_small<T: Storable + ?Sized, R>(
        &self,
        handle: Handle<T>,
        take: impl Fn(&Descriptor) -> R + Copy,
    ) -> Option<R> {
        let (key, cache) = (
            Key::of(handle),
            self.own_cache().filter(|_| !needs_drop::<T>())?,
        );
        self.between_moves(
            #[inline(always)]
            move || cache.free(&self.latches, key, TypeId::of::<T>(), take),
            move || Some(key.index),
        )
    }

    /// Makes an `attempt`, and another whenever that found its `slot` being moved.
    #[inline(always)]
    fn between_moves<R>(
        &self,
        attempt: impl Fn() -> Option<R>,
        slot: impl Fn() -> Option<SlotIndex>,
    ) -> Option<R> {
        match attempt() {
            None => self.retry(attempt, slot),
            outcome => outcome,
        }
    }

    #[cold]
    #[inline(never)]
    fn retry<R>(
        &self,
        attempt: impl Fn() -> Option<R>,
        slot: impl Fn() -> Option<SlotIndex>,
    ) -> Option<R> {
        core::iter::from_fn(|| self.outwait_move(slot()?)).find_map(|()| attempt())
    }

    /// Gives `Some` if the slot was being moved, and that has ended. The lock would take the whole tick to come.
    #[cold]
    fn outwait_move(&self, slot: SlotIndex) -> Option<()> {
        let latch = &self.latches.get(slot)?.latch;
        let has_ended = |_: &usize| {
            core::hint::spin_loop();
            !latch.state().is_in_transit()
        };
        latch
            .state()
            .is_in_transit()
            .then(|| (0..SPINS).find(has_ended))?
            .map(drop)
    }

    #[inline]
    fn own_cache(&self) -> Option<&ThreadCache> {
        self.caches.get(threads::own_index())
    }
}

//! Writes an asset straight into its block.
//!
//! Invariants:
//! - The first `len` bytes of the staging block are initialised. Moves and resizes keep them.
//! - `promised` is at least `len` whenever there is no guard, and nobody cuts the staging block shorter
//!   than `promised`.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::boxed::Box;
use std::io;
use std::thread;
use std::time::Duration;

use bytemuck::Pod;

use super::catalog::{Part, Parts};
use super::entry::{Common, Entry};
use super::error::LoadError;
use super::locked::{LoadRequest, LockedCache, StagingBlock};
use super::policy::Unmet;
use super::pressure::{Pressure, making_way};
use crate::clock::{HAS_CLOCK, Instant};
use crate::error::Error;
use crate::fallible::try_grow;
use crate::heap::Heap;
use crate::memory::{Arc, try_box};
use crate::shared::WriteGuard;
use crate::space::{SlotIndex, UNIT};

/// A load waits this long for the guards that are in its way,
const GUARD_PATIENCE: Duration = Duration::from_millis(100);
/// and looks again after this long.
const GUARD_POLL: Duration = Duration::from_micros(200);

/// A cache, without the type of its keys.
pub(super) trait Host {
    /// Runs `work` under the cache's lock, and then tells the listener of what it evicted.
    fn under_lock(&self, work: &mut dyn FnMut(&mut LockedCache<'_, '_>));
}

/// An asset that is being written. It does not keep its host, so that it can go to another thread
/// whenever the cache can. Every call gets the same one, and the last is [`seal`](Self::seal) or
/// [`discard`](Self::discard).
pub(super) struct Staging<'cache> {
    common: &'cache Arc<Common>,
    staged: Option<StagingBlock>,
    /// Kept only while a slice from `zeroed` may be alive, so that moves need not go around the staging block.
    guard: Option<WriteGuard<'cache, [MaybeUninit<u8>]>>,
    len: usize,
    promised: usize,
    /// A copy of `promised` for the other loads, once the staging block may have spare room.
    shared_promise: Option<Arc<AtomicUsize>>,
    align: usize,
    parts: Option<Box<Parts>>,
    refusal: Option<Error>,
}

impl<'cache> Staging<'cache> {
    pub(super) fn new(common: &'cache Arc<Common>) -> Self {
        Self {
            common,
            staged: None,
            guard: None,
            len: 0,
            promised: 0,
            shared_promise: None,
            align: UNIT,
            parts: None,
            refusal: None,
        }
    }

    /// Leaves an empty one in its place.
    pub(super) fn take(&mut self) -> Self {
        core::mem::replace(self, Self::new(self.common))
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn align(&self) -> usize {
        self.align
    }

    pub(super) fn set_align(&mut self, align: usize) -> Result<(), LoadError> {
        Error::check_limit("an alignment", align, Heap::MAX_ALIGN)?;
        let advice = if !align.is_power_of_two() {
            "ask for a power of two"
        } else if align > self.align && self.staged.is_some() {
            "call set_align before anything is written or reserved"
        } else {
            self.align = self.align.max(align);
            return Ok(());
        };
        let message = std::format!("cannot align the asset to {align}; {advice}");
        Err(io::Error::new(io::ErrorKind::InvalidInput, message).into())
    }

    pub(super) fn reserve(&mut self, host: &dyn Host, additional: usize) -> Result<(), LoadError> {
        let reserved = self.room_for(host, additional, 0).map(drop);
        self.guard = None;
        Ok(reserved?)
    }

    pub(super) fn write(&mut self, host: &dyn Host, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        match self.room_for(host, bytes.len(), self.len) {
            Ok(spare) => _ = spare.write_copy_of_slice(bytes),
            Err(error) => return Err(LoadError::Heap(*self.refusal.insert(error)).into()),
        }
        self.len += bytes.len();
        self.guard = None;
        Ok(bytes.len())
    }

    /// Lets the staging block move again.
    pub(super) fn release(&mut self) {
        self.guard = None;
    }

    pub(super) fn zeroed<T: Pod>(
        &mut self,
        host: &dyn Host,
        count: usize,
    ) -> Result<&mut [T], LoadError> {
        self.append_zeroed(host, count, false)
    }

    pub(super) fn zeroed_part<T: Pod>(
        &mut self,
        host: &dyn Host,
        count: usize,
    ) -> Result<&mut [T], LoadError> {
        const { assert!(size_of::<T>() > 0, "a part's elements must have a size") };
        making_way(host, || try_grow(&mut self.parts()?.slices))?;
        self.append_zeroed(host, count, true)
    }

    pub(super) fn set_metadata<T: Copy + Send + Sync + 'static>(
        &mut self,
        host: &dyn Host,
        value: T,
    ) -> Result<(), LoadError> {
        Ok(making_way(host, || {
            self.parts()?.metadata = Some(try_box(value)?);
            Ok(())
        })?)
    }

    /// Ends the writing, with the outcome of the loader.
    pub(super) fn close(
        &mut self,
        host: &dyn Host,
        outcome: Result<(), LoadError>,
    ) -> Result<(), LoadError> {
        self.guard = None;
        self.refusal
            .map_or(outcome, |refusal| Err(refusal.into()))?;
        match self.staged {
            Some(_) => Ok(()),
            None => self.reserve(host, 0),
        }
    }

    /// Makes an entry of a staging block that is closed, and room for it in the order. After an error it can
    /// be called again.
    pub(super) fn seal(&mut self, cache: &mut LockedCache<'_, '_>) -> Result<Entry, Error> {
        let staged = self.staged.expect("closing makes a staging block");
        cache.common.reserve_entry(SlotIndex::of(staged))?;
        cache.ledger.order.reserve(SlotIndex::of(staged))?;
        cache.forget_staged(staged);
        cache.shorten(staged, || self.len);
        // SAFETY: the first `len` bytes are initialised.
        let block = unsafe { cache.heap.assume_init(staged, self.len) }?;
        self.staged = None;
        Ok(Entry::new(
            Arc::clone(self.common),
            cache.heap,
            block,
            self.parts.take(),
        ))
    }

    /// Frees what was written, unless that was sealed.
    pub(super) fn discard(&mut self, host: &dyn Host) {
        let staged = self.take().staged;
        if let Some(staged) = staged {
            host.under_lock(&mut |cache| {
                cache.forget_staged(staged);
                let freed = cache.heap.free(staged);
                debug_assert_eq!(freed, Ok(()));
            });
        }
    }

    fn parts(&mut self) -> Result<&mut Parts, Error> {
        let parts = self
            .parts
            .take()
            .map_or_else(|| try_box(Parts::default()), Ok)?;
        Ok(self.parts.insert(parts))
    }

    fn append_zeroed<T: Pod>(
        &mut self,
        host: &dyn Host,
        count: usize,
        is_part: bool,
    ) -> Result<&mut [T], LoadError> {
        self.set_align(align_of::<T>())?;
        let (start, padding) = (
            self.len,
            self.len.next_multiple_of(align_of::<T>()) - self.len,
        );
        let added = count.saturating_mul(size_of::<T>()).saturating_add(padding);
        // A later piece is likely to be followed by more.
        self.room_for(host, added, start)?.fill(MaybeUninit::new(0));
        self.len += added;
        if let Some(parts) = self.parts.as_mut().filter(|_| is_part) {
            let (element, bytes) = (TypeId::of::<T>(), start + padding..self.len);
            parts.slices.push(Part { element, bytes });
        }
        let bytes = self.guard.as_deref_mut().unwrap_or_default();
        let first = bytes[start + padding..self.len].as_mut_ptr().cast();
        // SAFETY: these bytes are under the guard, are aligned for `T`, and hold `count` zeroed `T`.
        // Whatever a `Pod` writes there is initialised.
        Ok(unsafe { core::slice::from_raw_parts_mut(first, count) })
    }

    /// The next `additional` bytes, under the guard. If the staging block grows, it may get `spare` more.
    fn room_for(
        &mut self,
        host: &dyn Host,
        additional: usize,
        spare: usize,
    ) -> Result<&mut [MaybeUninit<u8>], Error> {
        let (heap, end) = (&self.common.heap, self.len.saturating_add(additional));
        let guard = loop {
            self.guard = None;
            let guard = self.staged.map(|staged| heap.write(staged)).transpose()?;
            if let Some(guard) = guard.filter(|guard| guard.len() >= end) {
                break guard;
            }
            self.grow(host, end, spare)?;
        };
        self.promise(end);
        Ok(&mut self.guard.insert(guard)[self.len..end])
    }

    fn promise(&mut self, len: usize) {
        self.promised = self.promised.max(len);
        if let Some(shared) = &self.shared_promise {
            shared.store(self.promised, Relaxed);
        }
    }

    /// Prepares to list the staging block among those that have spare room.
    fn share_promise(
        &mut self,
        cache: &mut LockedCache<'_, '_>,
    ) -> Result<Arc<AtomicUsize>, Error> {
        try_grow(&mut cache.ledger.growing)?;
        let shared = match self.shared_promise.take() {
            Some(shared) => shared,
            None => Arc::try_new(AtomicUsize::new(self.promised))?,
        };
        Ok(Arc::clone(self.shared_promise.insert(shared)))
    }

    fn grow(&mut self, host: &dyn Host, size: usize, spare: usize) -> Result<(), Error> {
        let mut waiting_since = None::<Instant>;
        let mut pressure = Pressure::new(size.saturating_sub(self.promised));
        loop {
            let may_wait =
                HAS_CLOCK && waiting_since.is_none_or(|since| since.elapsed() < GUARD_PATIENCE);
            let mut outcome = Ok(());
            host.under_lock(&mut |cache| outcome = self.grow_in(cache, size, spare, may_wait));
            match outcome {
                Ok(()) => return Ok(()),
                Err(Unmet::Refused(error)) => pressure.relieve(host, error)?,
                Err(Unmet::Guards) => {
                    waiting_since.get_or_insert_with(Instant::now);
                    thread::sleep(GUARD_POLL);
                }
            }
        }
    }

    fn grow_in(
        &mut self,
        cache: &mut LockedCache<'_, '_>,
        size: usize,
        spare: usize,
        may_wait: bool,
    ) -> Result<(), Unmet> {
        let layout = Layout::from_size_align(size, self.align);
        let request = LoadRequest {
            layout: layout.map_err(|_| Error::out_of_memory(size, cache.heap.free_bytes()))?,
            growing: self.staged,
        };
        if spare > 0
            && let Ok(promised) = self.share_promise(cache)
            && let Some(staged) = cache.meet_generously(request, spare)
        {
            self.staged = Some(staged);
            cache.forget_staged(staged);
            cache.ledger.growing.push((staged, promised));
        } else {
            self.staged = Some(cache.meet(request, may_wait)?);
        }
        self.promise(size);
        Ok(())
    }
}

//! Writes an asset straight into its block.
//!
//! Invariants:
//! - The first `len` bytes of the draft are initialised. Moves and resizes keep them.
//! - `promised` is at least `len` whenever the writer holds no guard, and nobody cuts the draft shorter
//!   than `promised`.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::io::{self, Read};
use std::thread;
use std::time::Duration;

use bytemuck::Pod;

use super::entry::{Entry, Shelf};
use super::error::LoadError;
use super::order::Slot;
use super::policy::Setback;
use super::pressure::Pressure;
use super::room::{Draft, Need, Room};
use crate::clock::{HAS_CLOCK, Instant};
use crate::error::Error;
use crate::fallible::try_grow;
use crate::heap::{Caching, Heap, Sharing};
use crate::memory::Arc;
use crate::shared::WriteGuard;
use crate::space::UNIT;

/// A load waits this long for the guards that are in its way,
const GUARD_PATIENCE: Duration = Duration::from_millis(100);
/// and looks again after this long.
const GUARD_POLL: Duration = Duration::from_micros(200);

/// A cache, without the type of its keys.
pub(super) trait Host {
    fn shelf(&self) -> &Arc<Shelf>;

    /// Runs `work` under the cache's lock, and then tells the listener of what it evicted.
    fn in_room(&self, work: &mut dyn FnMut(&mut Room<'_, '_>));
}

/// Where the closure of [`get_or_load`](super::Assets::get_or_load) puts an asset's contents.
///
/// Whatever it is given goes straight into the heap. As an [`io::Write`] it grows as needed; if you
/// know the length, [`reserve`](Self::reserve) it first. A write that finds no room fails the load,
/// even if the closure ignores its error.
pub struct AssetWriter<'cache> {
    host: &'cache dyn Host,
    draft: Option<Draft>,
    /// Kept only while a slice from `zeroed` may be alive, so that moves need not go around the draft.
    guard: Option<WriteGuard<'cache, [MaybeUninit<u8>]>>,
    len: usize,
    promised: usize,
    /// A copy of `promised` for the other loads, once the draft may have spare room.
    shared_promise: Option<Arc<AtomicUsize>>,
    align: usize,
    refusal: Option<Error>,
}

impl<'cache> AssetWriter<'cache> {
    pub(super) fn new(host: &'cache dyn Host) -> Self {
        Self {
            host,
            draft: None,
            guard: None,
            len: 0,
            promised: 0,
            shared_promise: None,
            align: UNIT,
            refusal: None,
        }
    }

    /// The bytes written so far.
    #[must_use]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether nothing was written yet.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Aligns the contents to at least `align`, wherever they move. The default is 16.
    ///
    /// # Errors
    /// - [`Error::LimitExceeded`] past [`Heap::MAX_ALIGN`].
    /// - [`io::ErrorKind::InvalidInput`] if it is no power of two, or if it is raised after bytes were
    ///   written or reserved. That error's message aborts if the system refuses memory for it.
    pub fn set_align(&mut self, align: usize) -> Result<(), LoadError> {
        Error::check_limit("an alignment", align, Heap::MAX_ALIGN)?;
        let advice = if !align.is_power_of_two() {
            "ask for a power of two"
        } else if align > self.align && self.draft.is_some() {
            "call set_align before anything is written or reserved"
        } else {
            self.align = self.align.max(align);
            return Ok(());
        };
        let message = std::format!("cannot align the asset to {align}; {advice}");
        Err(io::Error::new(io::ErrorKind::InvalidInput, message).into())
    }

    /// Makes room for `additional` more bytes, and evicts what that takes. Bytes that stay unwritten
    /// are given back when the load ends.
    ///
    /// # Errors
    /// [`LoadError::Heap`], as for [`load`](super::Assets::load). Nothing written is lost.
    pub fn reserve(&mut self, additional: usize) -> Result<(), LoadError> {
        let reserved = self.room_for(additional, 0).map(drop);
        self.guard = None;
        Ok(reserved?)
    }

    /// Adds `count` zeroed values to the contents, for you to fill in. Zero bytes pad what was written
    /// before to the alignment of `T`.
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::Assets};
    /// use std::io::Read;
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// let mut file = &[2_u8, 10, 20, 30, 40, 50, 60, 70, 80][..];
    /// let image = assets.get_or_load("icon", |out| {
    ///     let mut width = [0];
    ///     file.read_exact(&mut width)?;
    ///     let pixels = out.zeroed::<[u8; 4]>(width[0].into())?;
    ///     file.read_exact(pixels.as_flattened_mut())
    /// })?;
    /// assert_eq!(image.read().cast::<[u8; 4]>().unwrap()[1], [50, 60, 70, 80]);
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`reserve`](Self::reserve), and of [`set_align`](Self::set_align) for `T`.
    pub fn zeroed<T: Pod>(&mut self, count: usize) -> Result<&mut [T], LoadError> {
        self.set_align(align_of::<T>())?;
        let (start, padding) = (
            self.len,
            self.len.next_multiple_of(align_of::<T>()) - self.len,
        );
        let added = count.saturating_mul(size_of::<T>()).saturating_add(padding);
        // A later piece is likely to be followed by more.
        self.room_for(added, start)?.fill(MaybeUninit::new(0));
        self.len += added;
        let bytes = self.guard.as_deref_mut().unwrap_or_default();
        let first = bytes[start + padding..self.len].as_mut_ptr().cast();
        // SAFETY: these bytes are under the guard, are aligned for `T`, and hold `count` zeroed `T`.
        // Whatever a `Pod` writes there is initialised.
        Ok(unsafe { core::slice::from_raw_parts_mut(first, count) })
    }

    pub(super) fn read_from(
        &mut self,
        expected: usize,
        mut reader: impl Read,
    ) -> Result<(), LoadError> {
        let (contents, mut read) = (self.zeroed::<u8>(expected)?, 0);
        while read < expected {
            match reader.read(&mut contents[read..]) {
                Ok(0) => return Err(LoadError::Short { expected, read }),
                Ok(more) => read += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Ends the writing, with the outcome of the closure.
    pub(super) fn close(&mut self, outcome: Result<(), LoadError>) -> Result<(), LoadError> {
        self.guard = None;
        self.refusal
            .map_or(outcome, |refusal| Err(refusal.into()))?;
        match self.draft {
            Some(_) => Ok(()),
            None => self.reserve(0),
        }
    }

    /// Makes an entry of a writer that is closed, and room for it in the order. After an error it can
    /// be called again.
    pub(super) fn seal(&mut self, room: &mut Room<'_, '_>) -> Result<Entry, Error> {
        let draft = self.draft.expect("a closed writer has a draft");
        room.shelf.reserve_entry()?;
        room.ledger.order.reserve(Slot::of(draft.to_bits()))?;
        room.forget_draft(draft);
        room.shorten(draft, || self.len);
        let block = room.heap.change(draft, |heap| {
            assert_eq!(
                heap.block(draft.to_bits()).map(|block| block.count),
                Some(self.len)
            );
            // SAFETY: the draft is `len` bytes long, and those are initialised.
            unsafe { heap.assume_init(draft) }
        })?;
        self.draft = None;
        let bytes = room.heap.bytes_taken(block.to_bits());
        Ok(Entry::new(Arc::clone(self.host.shelf()), block, bytes))
    }

    /// The next `additional` bytes, under the guard. If the draft grows, it may get `spare` more.
    fn room_for(
        &mut self,
        additional: usize,
        spare: usize,
    ) -> Result<&mut [MaybeUninit<u8>], Error> {
        let (heap, end) = (&self.host.shelf().heap, self.len.saturating_add(additional));
        let guard = loop {
            self.guard = None;
            let guard = self.draft.map(|draft| heap.write(draft)).transpose()?;
            if let Some(guard) = guard.filter(|guard| guard.len() >= end) {
                break guard;
            }
            self.grow(end, spare)?;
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

    /// Prepares to list the draft among those that have spare room.
    fn share_promise(&mut self, room: &mut Room<'_, '_>) -> Result<Arc<AtomicUsize>, Error> {
        try_grow(&mut room.ledger.growing)?;
        let shared = match self.shared_promise.take() {
            Some(shared) => shared,
            None => Arc::try_new(AtomicUsize::new(self.promised))?,
        };
        Ok(Arc::clone(self.shared_promise.insert(shared)))
    }

    fn grow(&mut self, size: usize, spare: usize) -> Result<(), Error> {
        let (host, mut waiting_since) = (self.host, None::<Instant>);
        let mut pressure = Pressure::new(size.saturating_sub(self.promised));
        loop {
            let may_wait =
                HAS_CLOCK && waiting_since.is_none_or(|since| since.elapsed() < GUARD_PATIENCE);
            let mut outcome = Ok(());
            host.in_room(&mut |room| outcome = self.grow_in(room, size, spare, may_wait));
            match outcome {
                Ok(()) => return Ok(()),
                Err(Setback::Refused(error)) => pressure.relieve(host, error)?,
                Err(Setback::Guards) => {
                    waiting_since.get_or_insert_with(Instant::now);
                    thread::sleep(GUARD_POLL);
                }
            }
        }
    }

    fn grow_in(
        &mut self,
        room: &mut Room<'_, '_>,
        size: usize,
        spare: usize,
        may_wait: bool,
    ) -> Result<(), Setback> {
        let layout = Layout::from_size_align(size, self.align);
        let need = Need {
            layout: layout.map_err(|_| Error::out_of_memory(size, room.heap.free_bytes()))?,
            growing: self.draft,
        };
        if spare > 0
            && let Ok(promised) = self.share_promise(room)
            && let Some(draft) = room.meet_generously(need, spare)
        {
            self.draft = Some(draft);
            room.forget_draft(draft);
            room.ledger.growing.push((draft, promised));
        } else {
            self.draft = Some(room.meet(need, may_wait)?);
        }
        self.promise(size);
        Ok(())
    }
}

impl io::Write for AssetWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        match self.room_for(bytes.len(), self.len) {
            Ok(room) => _ = room.write_copy_of_slice(bytes),
            Err(error) => return Err(LoadError::Heap(*self.refusal.insert(error)).into()),
        }
        self.len += bytes.len();
        self.guard = None;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for AssetWriter<'_> {
    fn drop(&mut self) {
        self.guard = None;
        if let Some(draft) = self.draft {
            self.host.in_room(&mut |room| {
                room.forget_draft(draft);
                let freed = room.heap.free(draft);
                debug_assert_eq!(freed, Ok(()));
            });
        }
    }
}

impl fmt::Debug for AssetWriter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AssetWriter")
            .field("len", &self.len)
            .field("align", &self.align)
            .finish_non_exhaustive()
    }
}

//! A heap that threads share.
//!
//! The heap sits behind one lock, which ticks take. Two things go without it:
//! - A guard takes its block's [`latch`], which the heap holds for as long as it moves that block.
//! - A small block is freed into a [`thread_cache`], and allocated from there. The caches [`exchange`] slots
//!   with the heap in batches.
//!
//! The invariants of the `unsafe` code stand at the top of [`guards`], [`guarded_heap`] and [`thread_cache`].

mod atomic_handle;
mod atomics;
mod batch;
mod exchange;
mod guard_counts;
mod guarded_heap;
mod guards;
mod latch;
mod latches;
mod lists;
mod lock;
mod locked;
#[cfg(all(test, loom))]
mod loom_models;
mod rollback;
mod small;
mod thread_cache;
mod threads;
mod type_tags;
mod wait_queue;

use core::alloc::Layout;
use core::any::TypeId;
use core::fmt;

use crate::check::CheckError;
use crate::clock::Instant;
use crate::defrag::{Budget, Report, Status};
use crate::error::{Error, InsertError};
use crate::fallible::try_collect;
use crate::handle::Handle;
use crate::heap::{Heap, Stats, Storable};
use crate::memory::{Arc, Zeroed};
use crate::space::{Key, SlotIndex};
pub(crate) use atomic_handle::AtomicHandle;
pub use batch::Batch;
use exchange::Loans;
use guarded_heap::{ClaimedBlock, GuardedHeap};
pub use guards::{ReadGuard, WriteGuard};
use latches::Latches;
use lock::HeapLock;
pub(crate) use locked::Locked;
use locked::{Central, allocate, with_room};
use small::cached_list;
use thread_cache::ThreadCache;
use threads::MAX_THREADS;

/// A [`Heap`] in which loaders allocate and fill, workers read, and one thread ticks.
///
/// A guard keeps its one block still and never takes the lock. So a slow reader, or a loader in the
/// middle of I/O, holds up neither allocation nor the tick, which goes around that block. Nor does
/// a reader wait while other blocks are moved. A block has many readers or one writer. To free or
/// resize a block under a guard is refused with [`Error::Pinned`], and changes nothing.
///
/// ```
/// use reloc_heap::{Budget, Heap, SharedHeap};
/// use std::{alloc::Layout, io::Read, thread};
///
/// let heap = SharedHeap::new(Heap::new(1 << 20)?)?;
/// let texture = heap.alloc(Layout::array::<u8>(4096)?)?;
/// thread::scope(|scope| {
///     scope.spawn(|| std::io::repeat(7).read_exact(&mut heap.write(texture).unwrap()));
///     heap.defrag(Budget::bytes(64 << 10));
/// });
/// assert_eq!(heap.read(texture)?[0], 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// The other calls do what [`Heap`]'s calls of the same names do, with the same errors. They copy and
/// make room under the lock, so fill a large block through [`alloc`](Self::alloc) and [`write`](Self::write).
///
/// # Small blocks
///
/// A block is small if it has at most 4 KiB, an alignment of at most 16 and no destructor. Any thread
/// frees one into lists of its own, and allocates from there, without the lock. It takes the lock to
/// fetch or return a batch, and only then waits for a tick. So does every call while a debug check or a
/// recording is on, and every call of a thread beyond the first 128 that are alive.
/// So does every call on a heap that has a component store from `new`, until that is dropped.
///
/// A thread's lists hold at most 1 MiB, and those bytes are free. They are taken back for a request that
/// finds no other room, by [`stats`](Self::stats), [`trim`](Self::trim) and [`lock`](Self::lock), and by
/// a tick if the thread has not used them since the tick before.
///
/// While only one thread allocates and frees, it gets the handles that a plain [`Heap`] would give.
///
/// The lock is parking_lot's, which makes a small table when a thread first has to sleep. If the system
/// refuses that, the process aborts.
///
/// # Panics
///
/// A call panics if its thread already holds the lock: in a [`Batch`], or in a `Drop`, `Clone` or
/// listener that the heap runs under it. Taking a guard panics there only if it would have to wait, as
/// it always would in a batch. A guard can be dropped anywhere.
pub struct SharedHeap {
    lock: HeapLock,
    latches: Arc<Latches>,
    /// By the index of their threads.
    caches: Zeroed<ThreadCache>,
}

#[expect(clippy::missing_errors_doc, reason = "they are those of `Heap`")]
impl SharedHeap {
    /// Shares `heap`, with its blocks and settings.
    ///
    /// Each block takes 32 bytes more, in a table that grows and shrinks with the heap's own, and each thread
    /// that allocates takes 16 KiB. If the system refuses the table, an allocation is [`Error::SystemMemory`].
    ///
    /// # Errors
    /// [`Error::SystemMemory`], with the heap, if it refuses the table for the blocks that are there.
    #[expect(clippy::result_large_err, reason = "the success is larger still")]
    pub fn new(heap: Heap) -> Result<Self, InsertError<Heap>> {
        let share = |heap: &Heap| {
            let latches = Arc::try_new(Latches::new(heap.tag_bound())?)?;
            let caches = Zeroed::new(MAX_THREADS)?;
            heap.raw_blocks()
                .try_for_each(|block| latches.publish(&block))?;
            let pinned = heap.raw_blocks().filter(|block| block.is_pinned);
            let pinned = try_collect(pinned.map(|block| block.key))?;
            Ok((latches, caches, pinned))
        };
        match share(&heap) {
            Ok((latches, caches, pinned)) => {
                let lock = HeapLock::new(Central {
                    heap: GuardedHeap::new(heap, &latches)?,
                    loans: Loans::new(),
                    pinned,
                });
                Ok(Self {
                    lock,
                    latches,
                    caches,
                })
            }
            Err(error) => Err(InsertError { error, value: heap }),
        }
    }

    /// Gives the heap back. A guard that was forgotten leaves its block pinned.
    #[must_use]
    pub fn into_inner(mut self) -> Heap {
        // A batch that was forgotten still has the old lock.
        self.lock = HeapLock::new(self.lock.into_inner());
        self.locked().reclaim_all();
        let mut heap = self.lock.into_inner().heap.into_inner();
        if self.latches.guards.sum() == 0 {
            return heap;
        }
        let mut last = SlotIndex(0);
        while let Some(key) = heap.placement().table().next_live(last) {
            last = key.index;
            if !self.latches.allow(key, latch::Claim::Write) {
                // A block that has all the pins that it can hold needs no more.
                _ = heap.pin_raw(key);
            }
        }
        heap
    }

    /// See [`Heap::insert`].
    #[inline]
    #[track_caller]
    pub fn insert<T: Send + Sync + 'static>(&self, value: T) -> Result<Handle<T>, InsertError<T>> {
        match self.insert_small(value) {
            Ok(handle) => Ok(handle),
            Err(value) => self.insert_locked(value),
        }
    }

    #[inline(never)]
    #[track_caller]
    fn insert_locked<T: Send + Sync + 'static>(
        &self,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        // The value outlives the lock.
        let (mut value, layout) = (Some(value), Layout::new::<T>());
        let mut locked = self.locked();
        let inserted = allocate!(locked, layout, heap => {
            let outcome = heap.insert(value.take().expect("a refusal gives it back"));
            outcome.map_err(|refusal| (refusal.error, value = Some(refusal.value)).0)
        });
        let published = inserted.and_then(|block| {
            let (handle, ()) =
                locked.publish_by(block, Latches::publish, |block| value = block.remove().ok())?;
            locked.refill(cached_list::<T>(layout));
            Ok(handle)
        });
        published.map_err(|error| {
            let value = value.expect("a refusal gives it back");
            InsertError { error, value }
        })
    }

    /// See [`Heap::insert_slice`].
    #[inline]
    #[track_caller]
    pub fn insert_slice<T>(&self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        match self.insert_small_clones(items) {
            Some(handle) => Ok(handle),
            None => self.insert_slice_locked(items),
        }
    }

    #[inline(never)]
    #[track_caller]
    fn insert_slice_locked<T>(&self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        let (mut locked, layout) = (self.locked(), Layout::for_value(items));
        let block = allocate!(locked, layout, heap => heap.insert_slice(items))?;
        locked.publish_and_refill(block, layout)
    }

    /// See [`Heap::insert_pod_slice`]. Such a block is copied while it is read, and no reader makes
    /// the copy start again.
    #[track_caller]
    pub fn insert_pod_slice<T>(&self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: bytemuck::Pod + Send + Sync,
    {
        if let Some(handle) = self.insert_small_pods(items) {
            return Ok(handle);
        }
        let (mut locked, layout) = (self.locked(), Layout::for_value(items));
        let block = allocate!(locked, layout, heap => heap.insert_pod_slice(items))?;
        locked.publish_and_refill(block, layout)
    }

    /// See [`Heap::insert_str`].
    #[track_caller]
    pub fn insert_str(&self, text: &str) -> Result<Handle<str>, Error> {
        if let Some(handle) = self.insert_small_str(text) {
            return Ok(handle);
        }
        let (mut locked, layout) = (self.locked(), Layout::for_value(text));
        let block = allocate!(locked, layout, heap => heap.insert_str(text))?;
        locked.publish_and_refill(block, layout)
    }

    /// See [`Heap::alloc_pinned`].
    #[track_caller]
    pub fn alloc_pinned(&self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let mut locked = self.locked();
        // It may need the very bytes that lie next to the pinned region.
        locked.reclaim_all();
        let block = locked.central.heap.alloc_pinned(layout)?;
        locked.publish(block)
    }

    /// See [`Heap::contains`]. It does not take the lock.
    #[must_use]
    pub fn contains<T: Storable + ?Sized>(&self, handle: Handle<T>) -> bool {
        self.latches
            .find(Key::of(handle), TypeId::of::<T>())
            .is_some()
    }

    /// See [`Heap::resize`].
    pub fn resize<T>(&self, handle: Handle<[T]>, len: usize, fill: T) -> Result<(), Error>
    where
        T: Copy + Send + Sync + 'static,
    {
        let (mut locked, layout) = (
            self.locked(),
            Layout::array::<T>(len).unwrap_or(Layout::new::<()>()),
        );
        with_room!(
            locked,
            layout,
            locked.change(handle, |block| block.resize(len, fill))
        )
    }

    /// See [`Heap::remove`]. The value's destructor then runs without the lock.
    #[inline]
    pub fn remove<T: Send + Sync + 'static>(&self, handle: Handle<T>) -> Result<T, Error> {
        (self.remove_small(handle)).map_or_else(|| self.end_locked(handle, |it| it.remove()), Ok)
    }

    /// See [`Heap::free`].
    #[inline]
    pub fn free<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Result<(), Error> {
        (self.free_small(handle)).map_or_else(|| self.end_locked(handle, |it| it.free()), Ok)
    }

    #[inline(never)]
    fn end_locked<T: Storable + ?Sized, R>(
        &self,
        handle: Handle<T>,
        end: impl FnOnce(ClaimedBlock<'_, T>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut locked = self.locked();
        locked.before_freeing(Key::of(handle));
        locked.change(handle, end)
    }

    /// See [`Heap::defrag`]. Waiting for the lock counts against a time budget. If the time runs
    /// out first, nothing moves and the status is [`Status::InProgress`]. So it is while other threads
    /// are using their lists of [small blocks](Self#small-blocks), unless the budget is unlimited.
    pub fn defrag(&self, budget: Budget) -> Report {
        self.within(budget, |locked, budget| locked.defrag(budget))
    }

    /// See [`Heap::make_room`]. It waits as [`defrag`](Self::defrag) does, and another thread may
    /// take the room.
    pub fn make_room(&self, layout: Layout, budget: Budget) -> Report {
        self.within(budget, |locked, budget| locked.make_room(layout, budget))
    }

    /// See [`Heap::compact`].
    pub fn compact(&self) -> Report {
        self.locked().compact()
    }

    /// See [`Heap::trim`].
    pub fn trim(&self) -> usize {
        self.locked().trim()
    }

    /// See [`Heap::stats`]. A block under a guard counts as pinned. The footprint includes the latches.
    ///
    /// The cost does not grow with the blocks or the guards. It takes back the threads' lists of
    /// [small blocks](Self#small-blocks), in at most 6,000 steps for each. Where several threads allocate, the
    /// peak may be off by what those lists hold.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.locked().stats()
    }

    /// See [`Heap::check`].
    pub fn check(&self) -> Result<(), CheckError> {
        self.locked().check()
    }

    /// See [`Heap::leak_report`].
    #[cfg(feature = "debug")]
    #[must_use]
    pub fn leak_report(&self) -> crate::aids::LeakReport {
        self.locked().leak_report()
    }

    #[inline]
    #[track_caller]
    pub(crate) fn locked(&self) -> Locked<'_> {
        Locked::new(self, self.lock.lock())
    }

    /// Runs `work` under the lock, with what waiting for the lock has left of `budget`.
    #[track_caller]
    pub(crate) fn within(
        &self,
        budget: Budget,
        work: impl FnOnce(&mut Locked<'_>, Budget) -> Report,
    ) -> Report {
        let Some(time) = budget.time else {
            return work(&mut self.locked(), budget);
        };
        let start = Instant::now();
        if let Some(heap) = self.lock.try_lock() {
            return work(&mut Locked::new(self, heap), budget);
        }
        let Some(heap) = self.lock.try_lock_for(time) else {
            return Report::idle(Status::InProgress);
        };
        let rest = Budget::time(time.saturating_sub(start.elapsed()));
        let mut report = work(&mut Locked::new(self, heap), budget.and(rest));
        // What blocks the rest of the budget may not block all of it.
        if report.status == Status::Blocked {
            report = report.with_status(Status::InProgress);
        }
        report
    }
}

impl fmt::Debug for SharedHeap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.lock.try_lock().map(|heap| Locked::new(self, heap)) {
            Some(mut locked) => {
                locked.reclaim_all();
                f.debug_tuple("SharedHeap")
                    .field(&locked.central.heap)
                    .finish()
            }
            None => f.write_str("SharedHeap(<locked>)"),
        }
    }
}

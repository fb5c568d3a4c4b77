//! A heap that threads share.
//!
//! The heap sits behind one lock, which allocations and ticks take. Guards do not take it: each block
//! has a gate, which the heap shuts for as long as it moves that block.

mod atomics;
mod batch;
mod bookmark;
mod gates;
mod guards;
mod latch;
mod lobby;
mod lock;
mod locked;
#[cfg(all(test, loom))]
mod loom_models;
mod segments;

use core::alloc::Layout;
use core::fmt;

use crate::check::CheckError;
use crate::clock::Instant;
use crate::defrag::{Budget, Report, Status};
use crate::error::{Error, InsertError};
use crate::handle::Handle;
use crate::heap::{Heap, Stats, Storable};
use crate::memory::{Arc, try_box};
pub use batch::Batch;
pub(crate) use bookmark::Bookmark;
use gates::Gates;
pub use guards::{ReadGuard, WriteGuard};
use lock::HeapLock;
pub(crate) use locked::Locked;
pub(crate) use segments::Segments;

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
/// The other calls take the lock and do what [`Heap`]'s calls of the same names do, with the same
/// errors. They copy and make room under the lock, so fill a large block through
/// [`alloc`](Self::alloc) and [`write`](Self::write).
///
/// The lock is parking_lot's, which makes a small table when a thread first has to sleep. If the system
/// refuses that, the process aborts.
///
/// # Panics
///
/// A call panics if its thread already holds the lock: in a [`Batch`], or in a `Drop`, `Clone` or
/// listener that the heap is running. Taking a guard panics there only if it would have to wait, as
/// it always would in a batch. A guard can be dropped anywhere.
pub struct SharedHeap {
    lock: HeapLock,
    gates: Arc<Gates>,
}

#[expect(clippy::missing_errors_doc, reason = "they are those of `Heap`")]
impl SharedHeap {
    /// Shares `heap`, with its blocks and settings.
    ///
    /// Each block takes 32 bytes more, in a table on the global allocator that doubles as the number
    /// of blocks grows. If the system refuses those bytes, an allocation is [`Error::SystemMemory`].
    ///
    /// # Errors
    /// [`Error::SystemMemory`], with the heap, if it refuses the table for the blocks that are there.
    #[expect(clippy::result_large_err, reason = "the success is larger still")]
    pub fn new(mut heap: Heap) -> Result<Self, InsertError<Heap>> {
        let gates = Arc::try_new(Gates::new()).and_then(|gates| {
            heap.raw_blocks()
                .try_for_each(|block| gates.publish(&block))?;
            heap.set_gate(Some(try_box(gates.clone())?));
            Ok(gates)
        });
        let gates = match gates {
            Ok(gates) => gates,
            Err(error) => return Err(InsertError { error, value: heap }),
        };
        let lock = HeapLock::new(heap);
        Ok(Self { lock, gates })
    }

    /// Gives the heap back. A guard that was forgotten leaves its block pinned.
    #[must_use]
    pub fn into_inner(self) -> Heap {
        let mut heap = self.lock.into_inner();
        heap.set_gate(None);
        self.gates.for_each_guarded(|key| heap.pin_raw(key));
        heap
    }

    /// See [`Heap::insert`].
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert<T: Send + Sync + 'static>(&self, value: T) -> Result<Handle<T>, InsertError<T>> {
        let mut locked = self.locked();
        let handle = locked.heap.insert(value)?;
        let published = self.gates.publish(&locked.new_block(handle));
        published.map(|()| handle).map_err(|error| {
            let value = locked.heap.remove(handle).expect("a new block has no pin");
            InsertError { error, value }
        })
    }

    /// See [`Heap::insert_slice`].
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_slice<T>(&self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        let mut locked = self.locked();
        let handle = locked.heap.insert_slice(items)?;
        locked.publish(handle)
    }

    /// See [`Heap::insert_pod_slice`]. Such a block is copied while it is read, and no reader makes
    /// the copy start again.
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_pod_slice<T>(&self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: bytemuck::Pod + Send + Sync,
    {
        let mut locked = self.locked();
        let handle = locked.heap.insert_pod_slice(items)?;
        locked.publish(handle)
    }

    /// See [`Heap::insert_str`].
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_str(&self, text: &str) -> Result<Handle<str>, Error> {
        let mut locked = self.locked();
        let handle = locked.heap.insert_str(text)?;
        locked.publish(handle)
    }

    /// See [`Heap::alloc_pinned`].
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc_pinned(&self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let mut locked = self.locked();
        let handle = locked.heap.alloc_pinned(layout)?;
        locked.publish(handle)
    }

    /// See [`Heap::contains`].
    #[must_use]
    pub fn contains<T: Storable + ?Sized>(&self, handle: Handle<T>) -> bool {
        self.locked().heap.contains(handle)
    }

    /// See [`Heap::resize`].
    pub fn resize<T>(&self, handle: Handle<[T]>, len: usize, fill: T) -> Result<(), Error>
    where
        T: Copy + Send + Sync + 'static,
    {
        (self.locked()).change(handle, |heap| heap.resize(handle, len, fill))
    }

    /// See [`Heap::remove`]. The value's destructor then runs without the lock.
    pub fn remove<T: Send + Sync + 'static>(&self, handle: Handle<T>) -> Result<T, Error> {
        self.locked().change(handle, |heap| heap.remove(handle))
    }

    /// See [`Heap::free`].
    pub fn free<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Result<(), Error> {
        self.locked().free(handle)
    }

    /// See [`Heap::defrag`]. Waiting for the lock counts against a time budget. If the time runs
    /// out first, nothing moves and the status is [`Status::InProgress`].
    pub fn defrag(&self, budget: Budget) -> Report {
        self.within(budget, |locked, budget| locked.heap.defrag(budget))
    }

    /// See [`Heap::make_room`]. It waits as [`defrag`](Self::defrag) does, and another thread may
    /// take the room.
    pub fn make_room(&self, layout: Layout, budget: Budget) -> Report {
        self.within(budget, |locked, budget| {
            locked.heap.make_room(layout, budget)
        })
    }

    /// See [`Heap::compact`].
    pub fn compact(&self) -> Report {
        self.locked().heap.compact()
    }

    /// See [`Heap::trim`].
    pub fn trim(&self) -> usize {
        self.locked().heap.trim()
    }

    /// See [`Heap::stats`]. A block under a guard counts as pinned, which costs a step for each block
    /// that has had a guard since the last call.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.locked().stats()
    }

    /// See [`Heap::check`].
    pub fn check(&self) -> Result<(), CheckError> {
        self.locked().heap.check()
    }

    /// See [`Heap::leak_report`].
    #[cfg(feature = "debug")]
    #[must_use]
    pub fn leak_report(&self) -> crate::aids::LeakReport {
        self.locked().heap.leak_report()
    }

    /// The block is live.
    pub(crate) fn bookmark(&self, block: Handle<[u8]>) -> Bookmark {
        Bookmark::new(Arc::clone(&self.gates), block)
    }

    #[inline]
    #[track_caller]
    pub(crate) fn locked(&self) -> Locked<'_> {
        let (heap, gates) = (self.lock.lock(), &*self.gates);
        Locked { heap, gates }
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
        let (start, gates) = (Instant::now(), &*self.gates);
        if let Some(heap) = self.lock.try_lock() {
            return work(&mut Locked { heap, gates }, budget);
        }
        let Some(heap) = self.lock.try_lock_for(time) else {
            return Report::idle(Status::InProgress);
        };
        let rest = Budget::time(time.saturating_sub(start.elapsed()));
        let mut report = work(&mut Locked { heap, gates }, budget.and(rest));
        // What blocks the rest of the budget may not block all of it.
        if report.status == Status::Blocked {
            report = report.with_status(Status::InProgress);
        }
        report
    }
}

impl fmt::Debug for SharedHeap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.lock.try_lock() {
            Some(heap) => f.debug_tuple("SharedHeap").field(&*heap).finish(),
            None => f.write_str("SharedHeap(<locked>)"),
        }
    }
}

//! The lock around the heap.

#![forbid(unsafe_code)]

use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::lock_api::GetThreadId;
use parking_lot::{Mutex, MutexGuard, RawThreadId};

use crate::Heap;

/// A sleeping thread can wake this late, so the end of a timed wait is spent awake.
const WAKE_UP_SLACK: Duration = Duration::from_millis(2);

const NOBODY: usize = 0;

pub(super) struct HeapLock {
    heap: Mutex<Heap>,
    holder: AtomicUsize,
}

pub(super) struct Held<'a> {
    heap: MutexGuard<'a, Heap>,
    holder: &'a AtomicUsize,
}

impl HeapLock {
    pub(super) fn new(heap: Heap) -> Self {
        Self {
            heap: Mutex::new(heap),
            holder: AtomicUsize::new(NOBODY),
        }
    }

    pub(super) fn into_inner(self) -> Heap {
        self.heap.into_inner()
    }

    #[inline]
    pub(super) fn try_lock(&self) -> Option<Held<'_>> {
        self.heap.try_lock().map(|heap| self.hold(heap))
    }

    #[inline]
    #[track_caller]
    pub(super) fn lock(&self) -> Held<'_> {
        if let Some(held) = self.try_lock() {
            return held;
        }
        assert!(
            self.holder.load(Relaxed) != this_thread(),
            "this thread already holds the SharedHeap's lock: drop the Batch first, \
             and do not call the heap from a Drop, a Clone or a listener that it runs"
        );
        self.hold(self.heap.lock())
    }

    pub(super) fn try_lock_for(&self, time: Duration) -> Option<Held<'_>> {
        let start = Instant::now();
        if time > WAKE_UP_SLACK
            && let Some(heap) = self.heap.try_lock_for(time - WAKE_UP_SLACK)
        {
            return Some(self.hold(heap));
        }
        while start.elapsed() < time {
            if let Some(held) = self.try_lock() {
                return Some(held);
            }
            core::hint::spin_loop();
        }
        None
    }

    #[inline]
    fn hold<'a>(&'a self, heap: MutexGuard<'a, Heap>) -> Held<'a> {
        let holder = &self.holder;
        holder.store(this_thread(), Relaxed);
        Held { heap, holder }
    }
}

#[inline]
fn this_thread() -> usize {
    RawThreadId.nonzero_thread_id().get()
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        self.holder.store(NOBODY, Relaxed);
    }
}

impl Deref for Held<'_> {
    type Target = Heap;

    #[inline]
    fn deref(&self) -> &Heap {
        &self.heap
    }
}

impl DerefMut for Held<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Heap {
        &mut self.heap
    }
}

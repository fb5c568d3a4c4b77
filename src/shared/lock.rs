//! The lock around the heap.

#![forbid(unsafe_code)]

use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::lock_api::GetThreadId;
use parking_lot::{Mutex, MutexGuard, RawThreadId};

use super::locked::Central;
use crate::clock::Instant;

/// A sleeping thread can wake this late, so the end of a timed wait is spent awake.
const WAKE_UP_SLACK: Duration = Duration::from_millis(2);

/// A thread that has waited this long is handed the lock. Doing so at once would make every thread
/// sleep for every turn.
const PATIENCE: Duration = Duration::from_micros(100);

const NOBODY: usize = 0;

pub(super) struct HeapLock {
    heap: Mutex<Central>,
    holder: AtomicUsize,
    /// The threads whose patience has run out.
    overdue: AtomicUsize,
}

pub(super) struct Held<'a> {
    /// `None` only while this is dropped.
    central: Option<MutexGuard<'a, Central>>,
    lock: &'a HeapLock,
}

impl HeapLock {
    pub(super) fn new(heap: Central) -> Self {
        Self {
            heap: Mutex::new(heap),
            holder: AtomicUsize::new(NOBODY),
            overdue: AtomicUsize::new(0),
        }
    }

    pub(super) fn into_inner(self) -> Central {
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
        self.assert_is_not_ours();
        let heap = self.heap.try_lock_for(PATIENCE);
        self.hold(heap.unwrap_or_else(|| self.while_overdue(Mutex::lock)))
    }

    #[track_caller]
    pub(super) fn try_lock_for(&self, time: Duration) -> Option<Held<'_>> {
        self.assert_is_not_ours();
        let start = Instant::now();
        if time > WAKE_UP_SLACK
            && let Some(heap) = self.while_overdue(|heap| heap.try_lock_for(time - WAKE_UP_SLACK))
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

    pub(super) fn is_ours(&self) -> bool {
        self.holder.load(Relaxed) == this_thread()
    }

    #[track_caller]
    pub(super) fn assert_is_not_ours(&self) {
        assert!(
            !self.is_ours(),
            "this thread already holds the SharedHeap's lock: drop the Batch first, \
             and do not call the heap from a Drop, a Clone or a listener that it runs"
        );
    }

    fn while_overdue<'a, R>(&'a self, wait: impl FnOnce(&'a Mutex<Central>) -> R) -> R {
        self.overdue.fetch_add(1, Relaxed);
        let outcome = wait(&self.heap);
        self.overdue.fetch_sub(1, Relaxed);
        outcome
    }

    #[inline]
    fn hold<'a>(&'a self, heap: MutexGuard<'a, Central>) -> Held<'a> {
        self.holder.store(this_thread(), Relaxed);
        let central = Some(heap);
        Held {
            central,
            lock: self,
        }
    }
}

#[inline]
fn this_thread() -> usize {
    RawThreadId.nonzero_thread_id().get()
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        let damage = self.heap.take_damage();
        self.lock.holder.store(NOBODY, Relaxed);
        match self.central.take() {
            Some(heap) if self.lock.overdue.load(Relaxed) > 0 => MutexGuard::unlock_fair(heap),
            heap => drop(heap),
        }
        // Only now, so that a panic hook may use the heap.
        if let Some(damage) = damage {
            panic!("{damage}");
        }
    }
}

impl Deref for Held<'_> {
    type Target = Central;

    #[inline]
    fn deref(&self) -> &Central {
        self.central.as_ref().expect("the lock is held")
    }
}

impl DerefMut for Held<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Central {
        self.central.as_mut().expect("the lock is held")
    }
}

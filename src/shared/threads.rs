//! A small number for each thread, and a way to tell that a thread is between two operations.

#![forbid(unsafe_code)]
#![allow(
    clippy::missing_const_for_thread_local,
    reason = "on Android, clippy overlooks the `const` that is there"
)]

use core::cell::Cell;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::atomics::Ordering::{Acquire, Relaxed, Release};
use super::atomics::{AtomicU32, IS_MODEL, spin_until};
use crate::memory::CAN_RESERVE;

/// So many threads at a time have an index. Any others take locks.
pub(super) const MAX_THREADS: usize = match (IS_MODEL, CAN_RESERVE) {
    (true, _) => 3,
    (false, true) => 128,
    (false, false) => 1,
};

static IS_TAKEN: [AtomicBool; MAX_THREADS] = [const { AtomicBool::new(false) }; _];
static EVER_TAKEN: AtomicUsize = AtomicUsize::new(if IS_MODEL { MAX_THREADS } else { 0 });

#[cfg(not(all(test, loom)))]
std::thread_local!(static INDEX: Cell<usize> = const { Cell::new(MAX_THREADS) });
#[cfg(all(test, loom))]
loom::thread_local!(pub(super) static INDEX: Cell<usize> = Cell::new(0));

/// This thread's index, which no other living thread has, or else [`MAX_THREADS`]. The next thread to
/// have it takes over all that it names.
#[inline]
pub(super) fn own_index() -> usize {
    INDEX.with(Cell::get)
}

/// Gives this thread the lowest free index, unless it has one.
#[inline]
pub(super) fn register() {
    struct ReleasesIndex;
    impl Drop for ReleasesIndex {
        fn drop(&mut self) {
            if let Some(is_taken) = IS_TAKEN.get(INDEX.with(|it| it.replace(MAX_THREADS))) {
                is_taken.store(false, Release);
            }
        }
    }
    std::thread_local!(static AT_EXIT: ReleasesIndex = const { ReleasesIndex });

    let take = |it: &AtomicBool| !it.load(Relaxed) && !it.swap(true, Acquire);
    if own_index() == MAX_THREADS
        && AT_EXIT.try_with(|_| ()).is_ok()
        && let Some(index) = IS_TAKEN.iter().position(take)
    {
        EVER_TAKEN.fetch_max(index + 1, Relaxed);
        INDEX.with(|it| it.set(index));
    }
}

pub(super) fn has_ended(index: usize) -> bool {
    !IS_TAKEN[index].load(Relaxed)
}

/// No thread has had this index, or a higher one.
pub(super) fn index_bound() -> usize {
    EVER_TAKEN.load(Relaxed)
}

/// One thread's count of the beginnings and ends of its operations, which is odd during one.
///
/// It is half of Dekker's handshake. The thread begins, takes a latch, and then looks at a flag. Whoever
/// sets that flag makes a fence and [waits](Self::wait). So either the thread sees the flag and backs out,
/// or the other sees all of its operation. Taking the latch serves as the thread's fence.
#[derive(Default)]
pub(super) struct Phase(AtomicU32);

/// One that has begun.
#[must_use]
pub(super) struct Operation(u32);

impl Phase {
    /// For its own thread. The operation neither blocks nor panics.
    #[inline]
    pub(super) fn begin(&self) -> Operation {
        let phase = self.0.load(Relaxed) | 1;
        self.0.store(phase, Relaxed);
        Operation(phase)
    }

    #[inline]
    pub(super) fn end(&self, Operation(phase): Operation) {
        self.0.store(phase.wrapping_add(1), Release);
    }

    /// The count, unless an operation is under way.
    pub(super) fn at_rest(&self) -> Option<u32> {
        Some(self.0.load(Acquire)).filter(|phase| phase % 2 == 0)
    }

    pub(super) fn wait(&self) -> u32 {
        spin_until(|| self.at_rest())
    }
}

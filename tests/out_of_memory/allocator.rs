//! A global allocator that refuses the calls that a test chooses, on that test's thread alone.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// What a thread has asked for. Frees do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Asked {
    pub calls: usize,
    pub bytes: usize,
}

thread_local! {
    static ASKED: Cell<Asked> = const { Cell::new(Asked { calls: 0, bytes: 0 }) };
    static REFUSED_CALLS: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static ON_REFUSAL: Cell<Option<&'static AtomicBool>> = const { Cell::new(None) };
    /// parking_lot makes or grows its table when a thread first sleeps, and aborts if that is refused, as the
    /// docs say. Whether a test's thread has to sleep is a matter of chance.
    static SLEEP_ONCE: () = _ = Condvar::new().wait_for(&mut Mutex::new(()).lock(), Duration::from_micros(1));
}

/// Runs `work` and refuses these of its calls, counted from zero.
pub fn refusing<R>(calls: Range<usize>, work: impl FnOnce() -> R) -> (R, Asked) {
    SLEEP_ONCE.with(|()| ());
    ASKED.take();
    REFUSED_CALLS.set((calls.start, calls.end));
    let result = work();
    REFUSED_CALLS.take();
    (result, ASKED.get())
}

/// What `work` asks for when nothing is refused.
pub fn asked_by<R>(work: impl FnOnce() -> R) -> (R, Asked) {
    refusing(0..0, work)
}

/// Runs `work` on a thread that gets no memory, and `then` once that thread has been refused.
#[cfg(feature = "sync")]
pub fn once_refused(work: impl FnOnce() + Send, then: impl FnOnce()) {
    static IS_REFUSED: AtomicBool = AtomicBool::new(false);
    IS_REFUSED.store(false, Relaxed);
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            ON_REFUSAL.set(Some(&IS_REFUSED));
            refusing(0..usize::MAX, work);
        });
        while !IS_REFUSED.load(Relaxed) && !worker.is_finished() {
            thread::yield_now();
        }
        then();
    });
}

fn grants(size: usize) -> bool {
    let (Asked { calls, bytes }, (first, end)) = (ASKED.get(), REFUSED_CALLS.get());
    ASKED.set(Asked {
        calls: calls + 1,
        bytes: bytes.saturating_add(size),
    });
    // A failed test needs memory for its message.
    let is_granted = !(first..end).contains(&calls) || thread::panicking();
    if !is_granted && let Some(flag) = ON_REFUSAL.get() {
        flag.store(true, Relaxed);
    }
    is_granted
}

struct Refusing;

#[global_allocator]
static ALLOCATOR: Refusing = Refusing;

// SAFETY: every call is refused or goes on to the system's allocator. Resizing comes to `alloc`.
unsafe impl GlobalAlloc for Refusing {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match grants(layout.size()) {
            // SAFETY: the caller's promise.
            true => unsafe { System.alloc(layout) },
            false => null_mut(),
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

//! An `Arc` whose allocation the system may refuse. That of the standard library aborts then.
//!
//! Invariants:
//! - `strong` counts the [`Arc`]s. The value is initialised while that is above zero. Only
//!   [`Vacant::fill`] raises it from zero.
//! - `weak` counts the [`Weak`]s, and one more for all the `Arc`s together or for the [`Vacant`]. The
//!   allocation lasts while that is above zero.

#![allow(unsafe_code)]
#![cfg_attr(
    not(feature = "sync"),
    allow(dead_code, reason = "only the cache needs weak references")
)]

use alloc::alloc::{alloc, dealloc};
use core::alloc::Layout;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::error::Error;

/// Only references that were forgotten can take a count past this.
const MOST_REFERENCES: usize = isize::MAX as usize;

#[repr(C)]
struct Inner<T> {
    counts: Counts,
    value: MaybeUninit<T>,
}

struct Counts {
    strong: AtomicUsize,
    weak: AtomicUsize,
}

/// It has no `PhantomData<T>`: its `Drop` already makes the drop check treat `T` as used.
pub(crate) struct Arc<T>(ManuallyDrop<Weak<T>>);

pub(crate) struct Weak<T>(NonNull<Inner<T>>);

/// The memory for an [`Arc`], so that making one cannot fail.
pub(crate) struct Vacant<T>(Weak<T>);

// SAFETY: any thread that has one may share the value, and may be the one to drop it.
unsafe impl<T: Send + Sync> Send for Weak<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Weak<T> {}

impl<T> Vacant<T> {
    pub(crate) fn try_new() -> Result<Self, Error> {
        let layout = Layout::new::<Inner<T>>();
        // SAFETY: the counts give the layout a size.
        let inner = NonNull::new(unsafe { alloc(layout) }.cast::<Inner<T>>());
        let requested = layout.size();
        let inner = inner.ok_or(Error::SystemMemory { requested })?;
        let (strong, weak) = (AtomicUsize::new(0), AtomicUsize::new(1));
        let (counts, value) = (Counts { strong, weak }, MaybeUninit::uninit());
        // SAFETY: it was just allocated for this type.
        unsafe { inner.write(Inner { counts, value }) };
        Ok(Self(Weak(inner)))
    }

    pub(crate) fn fill(self, value: T) -> Arc<T> {
        // SAFETY: nothing else refers to the allocation.
        unsafe { self.0.as_ptr().cast_mut().write(value) };
        self.0.counts().strong.store(1, Relaxed);
        Arc(ManuallyDrop::new(self.0))
    }
}

impl<T> Arc<T> {
    pub(crate) fn try_new(value: T) -> Result<Self, Error> {
        Ok(Vacant::try_new()?.fill(value))
    }

    pub(crate) fn as_ptr(this: &Self) -> *const T {
        this.0.as_ptr()
    }

    #[inline]
    pub(crate) fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.0.0 == other.0.0
    }

    pub(crate) fn strong_count(this: &Self) -> usize {
        this.0.strong_count()
    }

    pub(crate) fn downgrade(this: &Self) -> Weak<T> {
        Weak::clone(&this.0)
    }

    /// Drops the value if this is its only strong reference, and else gives that back.
    pub(crate) fn drop_if_unique(this: Self) -> Result<(), Self> {
        let strong = &this.0.counts().strong;
        if strong.compare_exchange(1, 0, Acquire, Relaxed).is_err() {
            return Err(this);
        }
        // SAFETY: we took the count to zero, and `this` is not dropped again.
        unsafe { ManuallyDrop::new(this).drop_value() };
        Ok(())
    }

    /// # Safety
    /// The caller took the strong count to zero, and does not use `self` afterwards.
    #[cold]
    unsafe fn drop_value(&mut self) {
        // A load and not a fence, which ThreadSanitizer would not see.
        self.0.counts().strong.load(Acquire);
        // It frees the allocation also if the destructor panics.
        let weak = Weak(self.0.0);
        // SAFETY: the value is initialised, and nobody can reach it any more.
        unsafe { weak.as_ptr().cast_mut().drop_in_place() };
    }
}

impl<T> Weak<T> {
    #[inline]
    pub(crate) fn as_ptr(&self) -> *const T {
        // SAFETY: the allocation lasts while `self` does.
        unsafe { &raw const (*self.0.as_ptr()).value }.cast()
    }

    pub(crate) fn strong_count(&self) -> usize {
        self.counts().strong.load(Relaxed)
    }

    pub(crate) fn upgrade(&self) -> Option<Arc<T>> {
        let one_more = |count| (count > 0).then(|| count + 1);
        let strong = &self.counts().strong;
        abort_on_overflow(strong.try_update(Acquire, Relaxed, one_more).ok()?);
        Some(Arc(ManuallyDrop::new(Self(self.0))))
    }

    #[inline]
    fn counts(&self) -> &Counts {
        // SAFETY: the allocation lasts while `self` does, and the counts are only ever shared.
        unsafe { &(*self.0.as_ptr()).counts }
    }
}

impl<T> Deref for Arc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `self` keeps the strong count above zero.
        unsafe { &*self.0.as_ptr() }
    }
}

impl<T> Clone for Arc<T> {
    #[inline]
    fn clone(&self) -> Self {
        abort_on_overflow(self.0.counts().strong.fetch_add(1, Relaxed));
        Self(ManuallyDrop::new(Weak(self.0.0)))
    }
}

impl<T> Clone for Weak<T> {
    fn clone(&self) -> Self {
        abort_on_overflow(self.counts().weak.fetch_add(1, Relaxed));
        Self(self.0)
    }
}

impl<T> Drop for Arc<T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.counts().strong.fetch_sub(1, Release) == 1 {
            // SAFETY: we took the count to zero, and this is the last use.
            unsafe { self.drop_value() };
        }
    }
}

impl<T> Drop for Weak<T> {
    fn drop(&mut self) {
        if self.counts().weak.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: this was the last reference, and `Vacant` allocated with this layout.
            unsafe { dealloc(self.0.as_ptr().cast(), Layout::new::<Inner<T>>()) };
        }
    }
}

#[inline]
fn abort_on_overflow(count: usize) {
    /// A panic cannot unwind out of it, so it aborts, also without `std`.
    #[cold]
    extern "C" fn abort() -> ! {
        panic!("too many references were leaked");
    }
    if count > MOST_REFERENCES {
        abort();
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    struct CountsDrops<'a>(&'a AtomicUsize);

    impl Drop for CountsDrops<'_> {
        fn drop(&mut self) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn value_goes_with_its_last_strong_reference_and_stays_gone() {
        let drops = AtomicUsize::new(0);
        drop(Vacant::<CountsDrops<'_>>::try_new().unwrap());
        let first = Arc::try_new(CountsDrops(&drops)).unwrap();
        let weak = Arc::downgrade(&first);
        let second = weak.upgrade().unwrap();
        drop(Arc::drop_if_unique(first).unwrap_err());
        assert_eq!((weak.strong_count(), drops.load(Relaxed)), (1, 0));
        drop(second);
        assert!(weak.clone().upgrade().is_none());
        assert_eq!(drops.load(Relaxed), 1);
    }

    #[test]
    fn value_is_dropped_once_when_a_thread_upgrades_meanwhile() {
        for _ in 0..50 {
            let drops = AtomicUsize::new(0);
            let mut owner = Arc::try_new(CountsDrops(&drops)).unwrap();
            let weak = Arc::downgrade(&owner);
            thread::scope(|scope| {
                scope.spawn(|| {
                    for held in (0..100).map_while(|_| weak.upgrade()) {
                        assert_eq!((*held).0.load(Relaxed), 0);
                    }
                });
                while let Err(shared) = Arc::drop_if_unique(owner) {
                    owner = shared;
                    thread::yield_now();
                }
            });
            assert_eq!(drops.load(Relaxed), 1);
        }
    }

    #[test]
    fn value_is_dropped_once_by_the_last_thread_that_owns_it() {
        let witness = std::sync::Arc::new(());
        let first = Arc::try_new(witness.clone()).unwrap();
        let last = first.clone();
        std::thread::scope(|scope| {
            for owner in [first.clone(), first] {
                scope.spawn(move || (0..1000).for_each(|_| drop(owner.clone())));
            }
        });
        assert_eq!(std::sync::Arc::strong_count(&*last), 2);
        drop(last);
        assert_eq!(std::sync::Arc::strong_count(&witness), 1);
    }
}

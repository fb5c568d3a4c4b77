//! A shared owner like `alloc`'s `Arc`, whose `try_new` is not stable.
//!
//! Invariant: `inner` came from a `Box`, and its `owners` counts the [`Arc`]s that point to it.

use alloc::boxed::Box;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::boxed::try_box;
use crate::error::Error;

pub(crate) struct Arc<T> {
    inner: NonNull<Inner<T>>,
    owned: PhantomData<Inner<T>>,
}

struct Inner<T> {
    owners: AtomicUsize,
    value: T,
}

// SAFETY: any owner may share the value or drop it, which is what these bounds allow.
unsafe impl<T: Send + Sync> Send for Arc<T> {}
// SAFETY: as above, since `&Arc` can be cloned.
unsafe impl<T: Send + Sync> Sync for Arc<T> {}

impl<T> Unpin for Arc<T> {}
impl<T: core::panic::RefUnwindSafe> core::panic::UnwindSafe for Arc<T> {}

impl<T> Arc<T> {
    pub(crate) fn try_new(value: T) -> Result<Self, Error> {
        let owners = AtomicUsize::new(1);
        let inner = NonNull::from_mut(Box::leak(try_box(Inner { owners, value })?));
        let owned = PhantomData;
        Ok(Self { inner, owned })
    }

    #[inline]
    pub(crate) fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.inner == other.inner
    }

    #[inline]
    fn inner(&self) -> &Inner<T> {
        // SAFETY: this owner keeps it alive.
        unsafe { self.inner.as_ref() }
    }
}

impl<T> Clone for Arc<T> {
    fn clone(&self) -> Self {
        let owners = &self.inner().owners;
        (owners.try_update(Relaxed, Relaxed, |owners| owners.checked_add(1)))
            .expect("too many owners were leaked");
        Self { ..*self }
    }
}

impl<T> Deref for Arc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.inner().value
    }
}

impl<T> Drop for Arc<T> {
    fn drop(&mut self) {
        if self.inner().owners.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: this was the last owner, and the count orders the others' uses before it.
            drop(unsafe { Box::from_raw(self.inner.as_ptr()) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(std::sync::Arc::strong_count(&last), 2);
        drop(last);
        assert_eq!(std::sync::Arc::strong_count(&witness), 1);
    }
}

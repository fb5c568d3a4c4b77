//! Slices that grow and shrink at their end, under the heap's lock.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::SharedHeap;
use super::locked::with_room;
use crate::error::{Error, InsertError};
use crate::handle::Handle;

/// Lists. A list under a guard is refused with [`Error::Pinned`].
#[expect(clippy::missing_errors_doc, reason = "they are those of `Heap`")]
impl SharedHeap {
    /// See [`Heap::push`](crate::Heap::push).
    pub fn push<T: Send + Sync + 'static>(
        &self,
        list: Handle<[T]>,
        value: T,
    ) -> Result<(), InsertError<T>> {
        // The value outlives the lock.
        let mut value = Some(value);
        let mut locked = self.locked();
        let pushed = with_room!(
            locked,
            Layout::new::<T>(),
            locked.change(list, |list| {
                let outcome = list.push(value.take().expect("a refusal gives it back"));
                outcome.map_err(|refusal| (refusal.error, value = Some(refusal.value)).0)
            })
        );
        pushed.map_err(|error| {
            let value = value.expect("a refusal gives it back");
            InsertError { error, value }
        })
    }

    /// See [`Heap::extend_from_slice`](crate::Heap::extend_from_slice).
    pub fn extend_from_slice<T>(&self, list: Handle<[T]>, items: &[T]) -> Result<(), Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        let mut locked = self.locked();
        with_room!(
            locked,
            Layout::for_value(items),
            locked.change(list, |list| list.extend_from_slice(items))
        )
    }

    /// See [`Heap::truncate`](crate::Heap::truncate).
    pub fn truncate<T: Send + Sync + 'static>(
        &self,
        list: Handle<[T]>,
        len: usize,
    ) -> Result<(), Error> {
        self.locked().change(list, |list| list.truncate(len))
    }
}

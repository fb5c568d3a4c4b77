//! What a heap and its snapshots keep of one store, whatever its type.

use alloc::boxed::Box;
use alloc::string::String;
#[cfg(feature = "std")]
use alloc::vec::Vec;
use core::any::{Any, TypeId};
use core::fmt;
use core::panic::{RefUnwindSafe, UnwindSafe};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use crate::error::Error;
use crate::heap::Heap;
use crate::memory::try_box;

/// The part of a store that is not in blocks. Each `source` is of the same type as `self`.
pub(crate) trait StoreState: Any + Send + Sync {
    /// The number of values.
    fn len(&self) -> usize;

    /// Drops the values and frees the blocks, also if a destructor panics.
    fn clear(&mut self, heap: &mut Heap);

    /// Becomes the state of a new store. It keeps its memory, and frees no block.
    fn reset(&mut self);

    /// Does all of [`copy_from`](Self::copy_from) that can fail.
    fn reserve_for(&mut self, source: &dyn StoreState) -> Result<(), Error>;

    fn copy_from(&mut self, source: &dyn StoreState);

    /// What it takes of the global allocator.
    fn footprint_bytes(&self) -> usize;

    #[cfg(feature = "std")]
    fn to_bytes(&self) -> Result<Vec<u8>, Error>;

    /// Fills a new state from any bytes, and returns whether they go with the heap's blocks.
    #[cfg(feature = "std")]
    fn read_bytes(&mut self, heap: &mut Heap, bytes: Vec<u8>) -> Result<bool, Error>;
}

/// A type of [`StoreState`], at run time.
#[derive(Clone, Copy)]
pub(crate) struct StoreType {
    pub(in crate::heap) id: TypeId,
    pub(super) new_state: fn() -> Result<Box<dyn StoreState>, Error>,
}

impl StoreType {
    pub(crate) fn of<S: StoreState + Default>() -> Self {
        Self {
            id: TypeId::of::<S>(),
            new_state: || Ok(try_box(S::default())?),
        }
    }
}

/// A type of store whose blocks may be duplicated.
pub(crate) struct StoreRegistration {
    pub(crate) store_type: StoreType,
    /// A file's number for its kind of store.
    #[cfg_attr(not(feature = "std"), expect(dead_code))]
    pub(crate) kind: u8,
    /// What a file calls the type of its values.
    pub(crate) component: Option<String>,
    #[cfg_attr(not(feature = "std"), expect(dead_code))]
    pub(crate) value_bytes: usize,
}

impl StoreRegistration {
    #[cfg(feature = "std")]
    pub(in crate::heap) fn try_clone(&self) -> Result<Self, Error> {
        let component = self.component.as_deref().map(crate::fallible::try_string);
        let component = component.transpose()?;
        Ok(Self { component, ..*self })
    }
}

impl fmt::Debug for StoreRegistration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.component.fmt(f)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RootStatus {
    InUse,
    /// It came from a snapshot or a file and has not changed since, so a store's own `rewind` may
    /// still take its blocks over.
    Restored,
    /// It is empty and not in the table, as when its heap went back to before its first value.
    Unlisted,
    /// The heap dropped its values, and it takes no new ones until its root has cleared it.
    Cleared,
    /// It is empty, since what a file said of it did not go with the blocks.
    Damaged,
}

pub(super) struct RootRecord {
    /// A `Box`. Roots keep copies of the pointer.
    pub(super) state: NonNull<dyn StoreState>,
    pub(super) store_type: StoreType,
    pub(super) name: Option<String>,
    /// Whether its values are registered, so that snapshots hold it.
    pub(super) is_copy: bool,
    /// A copy of the state's, for a root that has no heap at hand.
    pub(super) len: AtomicUsize,
    pub(super) has_root: AtomicBool,
    /// Where it is in the table, unless it is unlisted.
    pub(super) place: AtomicUsize,
    status: AtomicU8,
}

// SAFETY: the state is `Send` and `Sync`, and the borrows of the heap order its uses.
unsafe impl Send for RootRecord {}
// SAFETY: as above.
unsafe impl Sync for RootRecord {}

// A state is whole whenever code of the user runs.
impl UnwindSafe for RootRecord {}
impl RefUnwindSafe for RootRecord {}

impl RootRecord {
    pub(super) fn new(
        store_type: StoreType,
        name: Option<String>,
        is_copy: bool,
    ) -> Result<Self, Error> {
        Ok(Self {
            state: NonNull::from(Box::leak((store_type.new_state)()?)),
            store_type,
            name,
            is_copy,
            len: AtomicUsize::new(0),
            has_root: AtomicBool::new(false),
            place: AtomicUsize::new(0),
            status: AtomicU8::new(RootStatus::Unlisted as u8),
        })
    }

    pub(super) fn status(&self) -> RootStatus {
        use RootStatus::{Cleared, Damaged, InUse, Restored, Unlisted};
        [InUse, Restored, Unlisted, Cleared, Damaged][usize::from(self.status.load(Relaxed))]
    }

    #[inline]
    pub(super) fn is(&self, status: RootStatus) -> bool {
        self.status.load(Relaxed) == status as u8
    }

    pub(super) fn set_status(&self, status: RootStatus) {
        self.status.store(status as u8, Relaxed);
    }

    /// # Safety
    /// The record's heap is borrowed for as long, and nothing is changing the state.
    pub(super) unsafe fn state(&self) -> &dyn StoreState {
        // SAFETY: the caller's promise.
        unsafe { self.state.as_ref() }
    }

    /// # Safety
    /// The record's heap is borrowed exclusively for as long, and nothing else is using the state.
    #[expect(clippy::mut_from_ref, reason = "the heap's borrow stands in")]
    pub(super) unsafe fn state_mut(&self) -> &mut dyn StoreState {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.state.as_ptr() }
    }
}

impl Drop for RootRecord {
    fn drop(&mut self) {
        // SAFETY: it is the box that `new` leaked, and no root is left.
        drop(unsafe { Box::from_raw(self.state.as_ptr()) });
    }
}

//! A store's way to its state.

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::panic::{RefUnwindSafe, UnwindSafe};
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::record::{RootRecord, RootStatus, StoreState, StoreType};
use super::table::DropQueue;
use crate::error::Error;
use crate::fallible::try_string;
use crate::fixed::Stamp;
use crate::heap::Heap;
use crate::memory::Arc;

/// Why a heap gave no store for a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenError {
    /// The store of that name is open already.
    InUse,

    /// The store of that name is of the other kind, or holds another type.
    OtherType,

    /// The heap came from a file in which that store does not go with its blocks.
    Damaged,

    /// The system refused the memory for the store's record.
    Memory(Error),
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InUse => "the store of that name is open already; use that one, or drop it first",
            Self::OtherType => "the store of that name is of the other kind or holds another type; open it as what it is, or choose another name",
            Self::Damaged => "the store of that name does not go with its blocks in the saved heap, so no heap wrote that file",
            Self::Memory(error) => return fmt::Display::fmt(error, f),
        })
    }
}

impl core::error::Error for OpenError {}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Memory(error)
    }
}

/// Names a record whose state is an `S`, from the store's first value on.
pub(crate) struct Root<S> {
    /// The identity of the record's heap. With no record it is no heap's.
    heap: Stamp,
    state: NonNull<()>,
    record: Option<Arc<RootRecord>>,
    /// Where the record goes when the root is dropped. One with a name stays in its heap.
    on_drop: Option<Arc<DropQueue>>,
    types: PhantomData<fn(S) -> S>,
}

// SAFETY: the pointer is the record's, which is `Send` and `Sync`.
unsafe impl<S> Send for Root<S> {}
// SAFETY: as above.
unsafe impl<S> Sync for Root<S> {}

// No code of the user runs under the queue's lock.
impl<S> UnwindSafe for Root<S> {}
impl<S> RefUnwindSafe for Root<S> {}

/// A state that is being changed.
pub(crate) struct StateMut<'a, S: StoreState> {
    state: &'a mut S,
    len: &'a AtomicUsize,
}

/// What came of [`Root::reclaim`].
pub(crate) enum Reclaimed {
    Done,
    InUse,
    NoSuchState,
}

impl<S> Root<S> {
    pub(crate) const fn new() -> Self {
        Self {
            heap: Stamp::NONE,
            state: NonNull::dangling(),
            record: None,
            on_drop: None,
            types: PhantomData,
        }
    }

    /// The number of values.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        (self.record.as_ref()).map_or(0, |record| record.len.load(Relaxed))
    }

    /// The state, if `heap` has it.
    #[inline]
    pub(crate) fn get<'a>(&'a self, heap: &'a Heap) -> Option<&'a S> {
        // SAFETY: the record keeps the state, which is an `S`, and its heap is borrowed.
        (self.heap == heap.identity).then(|| unsafe { self.state.cast().as_ref() })
    }

    /// Refuses a heap that does not hold the values.
    pub(crate) fn check(&self, heap: &Heap) -> Result<(), Error> {
        let holds_them = (self.record_in(heap)).is_some_and(|it| !it.is(RootStatus::Cleared));
        (holds_them || self.len() == 0)
            .then_some(())
            .ok_or(Error::InvalidHandle)
    }

    pub(crate) fn has_name_in(&self, heap: &Heap) -> bool {
        self.record_in(heap).is_some_and(|it| it.name.is_some())
    }

    #[inline]
    fn record_in(&self, heap: &Heap) -> Option<&Arc<RootRecord>> {
        // SAFETY: a root with no record has no heap's identity.
        (self.heap == heap.identity).then(|| unsafe { self.record.as_ref().unwrap_unchecked() })
    }
}

impl<S: StoreState + Default> Root<S> {
    /// Finds the store of this name, or else adds an empty one. A store with no name, whose root is
    /// gone, answers to the name of its values' type.
    pub(crate) fn open(heap: &mut Heap, name: &str) -> Result<Self, OpenError> {
        heap.free_dropped_stores();
        let (stores, id) = (&heap.contents.stores, StoreType::of::<S>().id);
        let is_type_name =
            (stores.registrations_of(id)).any(|it| it.component.as_deref() == Some(name));
        let found = (stores.find(|it| it.name.as_deref() == Some(name))).or_else(|| {
            let is_free = |it: &RootRecord| it.name.is_none() && !it.has_root.load(Relaxed);
            stores.find(|it| is_type_name && it.store_type.id == id && is_free(it))
        });
        let record = match found {
            None => return Ok(Self::add(heap, Some(name))?),
            Some(it) if it.store_type.id != id => return Err(OpenError::OtherType),
            Some(it) if it.has_root.load(Relaxed) => return Err(OpenError::InUse),
            Some(it) if it.is(RootStatus::Damaged) => return Err(OpenError::Damaged),
            Some(record) => record,
        };
        let root = Self::of(heap, record)?;
        root.accept_clearing(heap);
        Ok(root)
    }

    /// The root of a new, empty store.
    pub(crate) fn add(heap: &mut Heap, name: Option<&str>) -> Result<Self, Error> {
        let (store_type, name) = (StoreType::of::<S>(), name.map(try_string).transpose()?);
        let is_copy = (heap.contents.stores.registrations_of(store_type.id).next()).is_some();
        let record = Arc::try_new(RootRecord::new(store_type, name, is_copy)?)?;
        let root = Self::of(heap, Arc::clone(&record))?;
        heap.contents.stores.list(&record)?;
        Ok(root)
    }

    /// For a record of this heap and of an `S`, which has no root.
    fn of(heap: &mut Heap, record: Arc<RootRecord>) -> Result<Self, Error> {
        let on_drop = (record.name.is_none()).then(|| heap.contents.stores.reserve_drop());
        let on_drop = on_drop.transpose()?;
        record.has_root.store(true, Relaxed);
        Ok(Self {
            heap: heap.identity,
            state: record.state.cast(),
            record: Some(record),
            on_drop,
            types: PhantomData,
        })
    }

    /// The state, to change, unless `heap` holds none of the store's values.
    ///
    /// # Safety
    /// While the result lives, the heap stays borrowed exclusively, and is not cleared, rewound,
    /// copied or saved. No other root is opened or reclaims a state.
    #[inline]
    pub(crate) unsafe fn get_mut(&mut self, heap: &mut Heap) -> Option<StateMut<'_, S>> {
        let record = self.record_in(heap)?;
        if !record.is(RootStatus::InUse) {
            core::hint::cold_path();
            record.is(RootStatus::Restored).then_some(())?;
            record.set_status(RootStatus::InUse);
        }
        // SAFETY: the caller's promise.
        Some(unsafe { self.state_in_use() })
    }

    /// Like [`get_mut`](Self::get_mut), to add a value. An empty store with no name goes to any heap.
    ///
    /// # Safety
    /// As there.
    #[inline]
    pub(crate) unsafe fn get_or_add(&mut self, heap: &mut Heap) -> Result<StateMut<'_, S>, Error> {
        if !(self.record_in(heap)).is_some_and(|record| record.is(RootStatus::InUse)) {
            self.put_in_use(heap)?;
        }
        // SAFETY: the caller's promise.
        Ok(unsafe { self.state_in_use() })
    }

    /// # Safety
    /// It has a record, whose state nothing else reaches while the result lives.
    #[inline]
    unsafe fn state_in_use(&mut self) -> StateMut<'_, S> {
        // SAFETY: the caller's promise, and the state is an `S`.
        unsafe {
            StateMut {
                state: self.state.cast().as_mut(),
                len: &self.record.as_ref().unwrap_unchecked().len,
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn put_in_use(&mut self, heap: &mut Heap) -> Result<(), Error> {
        let Some(record) = self.record_in(heap) else {
            let has_name = self.record.as_ref().is_some_and(|it| it.name.is_some());
            if has_name || self.len() > 0 {
                return Err(Error::InvalidHandle);
            }
            *self = Self::add(heap, None)?;
            return Ok(());
        };
        let stores = &mut heap.contents.stores;
        let is_name_taken =
            || record.name.is_some() && stores.find(|it| it.name == record.name).is_some();
        match record.status() {
            RootStatus::InUse | RootStatus::Restored => {
                record.set_status(RootStatus::InUse);
                Ok(())
            }
            RootStatus::Unlisted if !is_name_taken() => stores.list(record),
            _ => Err(Error::InvalidHandle),
        }
    }

    /// Lets a store whose values the heap has dropped take new ones.
    pub(crate) fn accept_clearing(&self, heap: &mut Heap) {
        if let Some(record) = self.record_in(heap).filter(|it| it.is(RootStatus::Cleared)) {
            record.len.store(0, Relaxed);
            record.set_status(RootStatus::InUse);
        }
    }

    /// Takes over a wanted state that a snapshot or a file has brought, even from another root.
    pub(crate) fn reclaim(
        &mut self,
        heap: &mut Heap,
        is_wanted: impl Fn(&S) -> bool,
    ) -> Result<Reclaimed, Error> {
        let is_wanted = |record: &RootRecord| {
            // SAFETY: only records of the heap are asked about, which is borrowed.
            let state: &dyn core::any::Any = unsafe { record.state() };
            state.downcast_ref().is_some_and(&is_wanted)
        };
        let is_empty = |record: &RootRecord| record.len.load(Relaxed) == 0;
        if let Some(own) = self.record_in(heap).filter(|own| is_wanted(own)) {
            if own.is(RootStatus::Restored) {
                own.set_status(RootStatus::InUse);
            } else if !is_empty(own) && !own.is(RootStatus::Cleared) {
                return Ok(Reclaimed::InUse);
            }
            self.accept_clearing(heap);
            return Ok(Reclaimed::Done);
        }
        // Empty states are alike, so such a one may be another store's.
        let is_candidate = |it: &RootRecord| match is_empty(it) {
            true => it.is(RootStatus::Restored) && it.name.is_none() && !it.has_root.load(Relaxed),
            false => !it.is(RootStatus::Cleared),
        };
        let source = match (heap.contents.stores).find(|it| is_candidate(it) && is_wanted(it)) {
            None => return Ok(Reclaimed::NoSuchState),
            Some(source) if !source.is(RootStatus::Restored) => return Ok(Reclaimed::InUse),
            Some(source) => source,
        };
        if source.name.is_some() && !source.has_root.load(Relaxed) && !self.has_name_in(heap) {
            *self = Self::of(heap, Arc::clone(&source))?;
            source.set_status(RootStatus::InUse);
            return Ok(Reclaimed::Done);
        }
        let mut heir = Self::add(heap, None)?;
        // SAFETY: both states are an `S`, they are not the same, and the heap is not used meanwhile.
        unsafe {
            let mut state = heir.get_mut(heap).expect("it is listed");
            core::mem::swap(&mut *state, source.state.cast().as_mut());
        }
        source.len.store(0, Relaxed);
        heap.contents.stores.unlist(&source);
        self.inherit(heap, heir);
        Ok(Reclaimed::Done)
    }

    /// Becomes `heir`, which is in use in this heap and has no name. A store with a name keeps that, and
    /// the heir is dropped with its old state.
    pub(crate) fn inherit(&mut self, heap: &mut Heap, mut heir: Self) {
        self.accept_clearing(heap);
        let was_restored = (self.record_in(heap)).is_some_and(|it| it.is(RootStatus::Restored));
        if !self.has_name_in(heap) || self.put_in_use(heap).is_err() {
            *self = heir;
            return;
        }
        // SAFETY: each has a record of its own in this heap, which is not used meanwhile.
        unsafe { core::mem::swap(&mut *self.state_in_use(), &mut *heir.state_in_use()) };
        if let Some(old) = heir.record_in(heap).filter(|_| was_restored) {
            old.set_status(RootStatus::Restored);
        }
    }
}

impl<S> Drop for Root<S> {
    fn drop(&mut self) {
        match (self.record.take(), &self.on_drop) {
            // It counts as having a root until the heap has taken it off the queue.
            (Some(record), Some(queue)) => queue.push(record),
            (Some(record), None) => record.has_root.store(false, Relaxed),
            (None, _) => {}
        }
    }
}

impl<S: StoreState> Deref for StateMut<'_, S> {
    type Target = S;

    #[inline]
    fn deref(&self) -> &S {
        self.state
    }
}

impl<S: StoreState> DerefMut for StateMut<'_, S> {
    #[inline]
    fn deref_mut(&mut self) -> &mut S {
        self.state
    }
}

impl<S: StoreState> Drop for StateMut<'_, S> {
    #[inline]
    fn drop(&mut self) {
        self.len.store(self.state.len(), Relaxed);
    }
}

//! An object pool: objects that outlive their uses, named by generational leases.

#![forbid(unsafe_code)]

use alloc::boxed::Box;
use core::fmt;
use core::mem::MaybeUninit;
use core::num::NonZeroU64;

use super::array::GrowingArray;
use crate::error::Error;
use crate::fixed::stamp::Stamp;
use crate::fixed::stats::Stats;
use crate::memory::try_box;

/// What [`ObjectPool::acquire`] does when every object is leased.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WhenEmpty {
    /// Returns `PoolEmpty`.
    #[default]
    Refuse,
    /// Creates one more object. Owned bytes grow, which moves the objects; a lent buffer does not.
    Grow,
    /// Ends the oldest lease, and reuses its object.
    TakeOldest,
}

/// Names one use of an object of an [`ObjectPool`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease {
    pool: Stamp,
    index: Index,
    serial: NonZeroU64,
}

/// Keeps costly objects alive between uses, and resets each before it is used again.
///
/// Objects are dropped with the pool. Acquiring and releasing take O(1).
///
/// ```
/// use reloc_heap::fixed::{ObjectPool, WhenEmpty};
///
/// let mut voices = ObjectPool::new(2, || Vec::<f32>::with_capacity(48_000), Vec::clear)?
///     .when_empty(WhenEmpty::TakeOldest);
/// let footstep = voices.acquire()?;
/// voices.get_mut(footstep).unwrap().push(0.5);
/// let (_music, shot) = (voices.acquire()?, voices.acquire()?);
///
/// assert!(voices.get(footstep).is_none());
/// assert!(voices.get(shot).unwrap().is_empty());
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct ObjectPool<'buf, T> {
    entries: GrowingArray<'buf, ObjectEntry<T>>,
    create: Box<dyn FnMut() -> T + Send + Sync + 'buf>,
    reset: Box<Reset<'buf, T>>,
    when_empty: WhenEmpty,
    stamp: Stamp,
    next_serial: NonZeroU64,
    /// The idle objects, linked through `newer`.
    idle: Option<Index>,
    oldest: Option<Index>,
    newest: Option<Index>,
    leased: usize,
    peak_leased: usize,
    refusals: u64,
}

type Index = usize;
type Reset<'a, T> = dyn FnMut(&mut T) + Send + Sync + 'a;

struct ObjectEntry<T> {
    object: T,
    serial: Option<NonZeroU64>,
    was_used: bool,
    older: Option<Index>,
    newer: Option<Index>,
}

impl<T> ObjectPool<'static, T> {
    /// Creates `objects` objects now, in bytes of its own.
    ///
    /// # Errors
    /// `SystemMemory` if the system refuses the bytes.
    pub fn new(
        objects: usize,
        create: impl FnMut() -> T + Send + Sync + 'static,
        reset: impl FnMut(&mut T) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        Self::on(GrowingArray::reserve(objects)?, objects, create, reset)
    }
}

impl<'buf, T> ObjectPool<'buf, T> {
    /// The bytes that one object takes with its record.
    pub const BYTES_PER_OBJECT: usize = size_of::<ObjectEntry<T>>();

    /// Creates `objects` objects now, in the caller's buffer.
    ///
    /// # Errors
    /// `OutOfMemory` if they do not fit, and `SystemMemory` if the system refuses room for what the
    /// two closures capture.
    pub fn from_buffer(
        objects: usize,
        create: impl FnMut() -> T + Send + Sync + 'buf,
        reset: impl FnMut(&mut T) + Send + Sync + 'buf,
        buffer: &'buf mut [MaybeUninit<u8>],
    ) -> Result<Self, Error> {
        Self::on(GrowingArray::lent(buffer), objects, create, reset)
    }

    fn on(
        entries: GrowingArray<'buf, ObjectEntry<T>>,
        objects: usize,
        create: impl FnMut() -> T + Send + Sync + 'buf,
        reset: impl FnMut(&mut T) + Send + Sync + 'buf,
    ) -> Result<Self, Error> {
        if objects > entries.capacity() {
            let bytes = |objects: usize| objects.saturating_mul(Self::BYTES_PER_OBJECT);
            return Err(Error::out_of_memory(
                bytes(objects),
                bytes(entries.capacity()),
            ));
        }
        let mut pool = Self {
            entries,
            create: try_box(create)?,
            reset: try_box(reset)?,
            when_empty: WhenEmpty::default(),
            stamp: Stamp::unique(),
            next_serial: NonZeroU64::MIN,
            idle: None,
            oldest: None,
            newest: None,
            leased: 0,
            peak_leased: 0,
            refusals: 0,
        };
        for _ in 0..objects {
            pool.add_idle()?;
        }
        Ok(pool)
    }

    /// Chooses what happens when every object is leased. The default is [`WhenEmpty::Refuse`].
    #[must_use]
    pub fn when_empty(mut self, when_empty: WhenEmpty) -> Self {
        self.when_empty = when_empty;
        self
    }

    /// Leases an object, after resetting it if it was used before.
    ///
    /// # Errors
    /// `PoolEmpty` if there is none to give, and `OutOfMemory` or `SystemMemory` if the pool cannot
    /// grow.
    pub fn acquire(&mut self) -> Result<Lease, Error> {
        let index = self.find_idle().inspect_err(|_| self.refusals += 1)?;
        let entry = &mut self.entries[index];
        // Before any link changes, so that a panic leaves the object idle and due for a reset.
        if entry.was_used {
            (self.reset)(&mut entry.object);
        }
        let serial = self.next_serial;
        self.next_serial = serial.saturating_add(1);
        self.idle = entry.newer.take();
        (entry.serial, entry.was_used, entry.older) = (Some(serial), true, self.newest);
        match self.newest.replace(index) {
            Some(older) => self.entries[older].newer = Some(index),
            None => self.oldest = Some(index),
        }
        self.leased += 1;
        self.peak_leased = self.peak_leased.max(self.leased);
        let pool = self.stamp;
        Ok(Lease {
            pool,
            index,
            serial,
        })
    }

    /// Ends a lease. The object stays alive for the next one.
    ///
    /// # Errors
    /// `InvalidLease` if the lease has ended or belongs to another pool.
    pub fn release(&mut self, lease: Lease) -> Result<(), Error> {
        self.get(lease).ok_or(Error::InvalidLease)?;
        self.make_idle(lease.index);
        Ok(())
    }

    /// The object, or `None` if the lease has ended or belongs to another pool.
    #[must_use]
    pub fn get(&self, lease: Lease) -> Option<&T> {
        let entry = self.entries.get(lease.index)?;
        (lease.pool == self.stamp && entry.serial == Some(lease.serial)).then_some(&entry.object)
    }

    /// Like [`get`](Self::get), for writing.
    #[must_use]
    pub fn get_mut(&mut self, lease: Lease) -> Option<&mut T> {
        self.get(lease)?;
        Some(&mut self.entries[lease.index].object)
    }

    /// The leased objects, in no set order.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Lease, &mut T)> {
        let pool = self.stamp;
        let entries = self.entries.iter_mut().enumerate();
        entries.filter_map(move |(index, entry)| {
            let serial = entry.serial?;
            Some((
                Lease {
                    pool,
                    index,
                    serial,
                },
                &mut entry.object,
            ))
        })
    }

    /// How full the pool is, and has been, in O(1). A leased object counts as
    /// [`BYTES_PER_OBJECT`](Self::BYTES_PER_OBJECT) used.
    #[must_use]
    pub fn stats(&self) -> Stats {
        Stats {
            capacity: self.entries.capacity() * Self::BYTES_PER_OBJECT,
            used_bytes: self.leased * Self::BYTES_PER_OBJECT,
            peak_used_bytes: self.peak_leased * Self::BYTES_PER_OBJECT,
            refusals: self.refusals,
        }
    }

    fn find_idle(&mut self) -> Result<Index, Error> {
        match (self.idle, self.when_empty, self.oldest) {
            (Some(index), ..) => Ok(index),
            (None, WhenEmpty::Grow, _) => self.add_idle(),
            (None, WhenEmpty::TakeOldest, Some(oldest)) => {
                self.make_idle(oldest);
                Ok(oldest)
            }
            (None, ..) => Err(Error::PoolEmpty {
                objects: self.entries.len(),
            }),
        }
    }

    fn add_idle(&mut self) -> Result<Index, Error> {
        let index = self.entries.len();
        self.entries.push(|| ObjectEntry {
            object: (self.create)(),
            serial: None,
            was_used: false,
            older: None,
            newer: self.idle,
        })?;
        self.idle = Some(index);
        Ok(index)
    }

    fn make_idle(&mut self, index: Index) {
        let entry = &mut self.entries[index];
        let (older, newer) = (entry.older, entry.newer);
        (entry.serial, entry.newer) = (None, self.idle.replace(index));
        match older {
            Some(older) => self.entries[older].newer = newer,
            None => self.oldest = newer,
        }
        match newer {
            Some(newer) => self.entries[newer].older = older,
            None => self.newest = older,
        }
        self.leased -= 1;
    }
}

impl<T> fmt::Debug for ObjectPool<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("ObjectPool", f)
    }
}

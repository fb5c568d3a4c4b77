//! What a heap knows of its *stores*: owners of blocks that keep their handles outside the heap,
//! and follow them without a check.
//!
//! - A store holds a [`Lease`]. While that is the heap's, nobody but the store has freed its blocks.
//! - A store *claims* each of its blocks, so that no second store can take one over.
//! - A store that is dropped has no heap at hand. It leaves its blocks at its [`Home`] as
//!   *orphans*, and the heap frees them when it next can.
//! - An [`Epoch`] lasts until the lease changes or the defragmenter moves any byte. A store may
//!   remember its blocks' addresses for that long, except for one that it resizes itself.
//! - An *era* lasts until the heap is rewound. Within one, no handle is given twice.

use alloc::vec::Vec;
use core::panic::{RefUnwindSafe, UnwindSafe};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use spin::mutex::SpinMutex;

use crate::error::Error;
use crate::fallible::try_reserve;
use crate::fixed::Stamp;
use crate::memory::Arc;
use crate::space::SlotIndex;

/// Differs between any two heaps, and changes whenever a heap frees blocks of every type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lease(Stamp);

/// No two heaps have the same one, and no heap has one twice, except for [`Epoch::NONE`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Epoch(usize);

/// A store's way back to its heap, in one era.
pub(crate) struct Home {
    orphanage: Arc<Orphanage>,
    era: u64,
    /// How many blocks it can abandon without allocating.
    reserved: usize,
}

pub(crate) struct Tenancy {
    lease: Lease,
    epoch: Epoch,
    era: u64,
    /// A bit for each slot in which a store has claimed a block in this era.
    claims: Vec<u64>,
    /// A heap that never had a store has none.
    orphanage: Option<Arc<Orphanage>>,
}

struct Orphanage {
    /// Spares the heap the lock. It changes only under the lock.
    has_any: AtomicBool,
    orphans: SpinMutex<Orphans>,
}

struct Orphans {
    era: u64,
    handle_bits: Vec<u64>,
    /// What all homes have reserved of that list's spare capacity.
    reserved: usize,
}

// No code of the user runs under the lock.
impl UnwindSafe for Home {}
impl RefUnwindSafe for Home {}

impl Lease {
    /// No heap has this one.
    pub(crate) const NONE: Self = Self(Stamp::NONE);
}

impl Epoch {
    /// That of a heap with no store, and of every heap once the numbers have run out. It says nothing
    /// of where blocks are.
    pub(crate) const NONE: Self = Self(usize::MAX);

    fn unique() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(2);
        (NEXT.try_update(Relaxed, Relaxed, |next| next.checked_add(2))).map_or(Self::NONE, Self)
    }

    /// It is never zero. Except for [`NONE`](Self::NONE) it is even, and less than that by over one.
    #[inline]
    pub(crate) fn number(self) -> usize {
        self.0
    }
}

impl Home {
    /// Makes room to abandon so many blocks, since a store that is dropped cannot report a refusal.
    pub(crate) fn reserve(&mut self, blocks: usize) -> Result<(), Error> {
        if blocks > self.reserved {
            let orphans = &mut *self.orphanage.orphans.lock();
            let reserved = orphans.reserved + (blocks - self.reserved);
            try_reserve(&mut orphans.handle_bits, reserved)?;
            (orphans.reserved, self.reserved) = (reserved, blocks);
        }
        Ok(())
    }

    /// Hands over blocks for which room was reserved.
    pub(crate) fn abandon(self, handle_bits: impl Iterator<Item = u64>) {
        let mut orphans = self.orphanage.orphans.lock();
        if orphans.era == self.era {
            for bits in handle_bits {
                orphans.handle_bits.push(bits);
                self.orphanage.has_any.store(true, Relaxed);
            }
        }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.orphanage.orphans.lock().reserved -= self.reserved;
    }
}

/// What stores call.
impl Tenancy {
    #[inline]
    pub(crate) fn lease(&self) -> Lease {
        self.lease
    }

    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Whether the home is this heap, in any era.
    pub(crate) fn is_behind(&self, home: &Home) -> bool {
        (self.orphanage.as_ref()).is_some_and(|own| Arc::ptr_eq(own, &home.orphanage))
    }

    /// Whether the home is this heap, in this era.
    pub(crate) fn is_in_era_of(&self, home: &Home) -> bool {
        self.is_behind(home) && self.era == home.era
    }
}

impl Tenancy {
    pub(super) fn new() -> Self {
        Self {
            lease: Lease(Stamp::unique()),
            epoch: Epoch::NONE,
            era: 0,
            claims: Vec::new(),
            orphanage: None,
        }
    }

    pub(super) fn home(&mut self) -> Result<Home, Error> {
        let (era, handle_bits) = (self.era, Vec::new());
        let orphanage = match &mut self.orphanage {
            Some(orphanage) => orphanage,
            none => none.insert(Arc::try_new(Orphanage {
                has_any: AtomicBool::new(false),
                orphans: SpinMutex::new(Orphans {
                    era,
                    handle_bits,
                    reserved: 0,
                }),
            })?),
        };
        let orphanage = Arc::clone(orphanage);
        self.end_epoch();
        Ok(Home {
            orphanage,
            era,
            reserved: 0,
        })
    }

    /// Must come with every move, also with each piece of a copy.
    #[inline]
    pub(super) fn end_epoch(&mut self) {
        if self.orphanage.is_some() {
            self.epoch = Epoch::unique();
        }
    }

    /// Must come before blocks of every type are freed.
    pub(super) fn end_leases(&mut self) {
        self.lease = Lease(Stamp::unique());
        self.end_epoch();
    }

    /// Must come before handles can be given a second time. It cuts every store off from its
    /// blocks, and allocates nothing.
    pub(super) fn begin_era(&mut self) {
        self.end_leases();
        self.era += 1;
        self.claims.clear();
        if let Some(orphanage) = &self.orphanage {
            let mut orphans = orphanage.orphans.lock();
            orphans.era = self.era;
            orphans.handle_bits.clear();
            orphanage.has_any.store(false, Relaxed);
        }
    }

    /// Returns whether the slot was not claimed before.
    pub(super) fn claim(&mut self, index: SlotIndex) -> Result<bool, Error> {
        let (word, bit) = word_and_bit(index);
        if let Some(more) = (word + 1).checked_sub(self.claims.len()) {
            let requested = (word + 1) * size_of::<u64>();
            (self.claims.try_reserve(more)).map_err(|_| Error::SystemMemory { requested })?;
            self.claims.resize(word + 1, 0);
        }
        let was_free = self.claims[word] & bit == 0;
        self.claims[word] |= bit;
        Ok(was_free)
    }

    /// For a slot that was claimed in this era.
    pub(super) fn unclaim(&mut self, index: SlotIndex) {
        let (word, bit) = word_and_bit(index);
        self.claims[word] &= !bit;
    }

    #[inline]
    pub(super) fn has_orphans(&self) -> bool {
        (self.orphanage.as_ref()).is_some_and(|orphanage| orphanage.has_any.load(Relaxed))
    }

    /// The bits of its handle, which is stale if the heap was cleared.
    pub(super) fn take_orphan(&mut self) -> Option<u64> {
        let orphanage = self.orphanage.as_ref()?;
        let handle_bits = &mut orphanage.orphans.lock().handle_bits;
        orphanage.has_any.store(handle_bits.len() > 1, Relaxed);
        handle_bits.pop()
    }
}

fn word_and_bit(SlotIndex(index): SlotIndex) -> (usize, u64) {
    ((index / u64::BITS) as usize, 1 << (index % u64::BITS))
}

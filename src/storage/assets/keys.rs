//! Which asset each key has, and which keys are being loaded.
//!
//! The keys are spread over shards, each with a lock that is held for one look-up. They are mutexes,
//! so that a key need not be `Sync`, and spin locks, which spares a hit an atomic exchange.

#![forbid(unsafe_code)]
#![allow(
    clippy::missing_const_for_thread_local,
    reason = "on Android, clippy overlooks the `const` that is there"
)]

use core::borrow::Borrow;
use core::cell::Cell;
use core::hash::{BuildHasher, Hash};
use std::boxed::Box;
use std::vec::Vec;

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use spin::mutex::{SpinMutex, SpinMutexGuard};
use spin::relax::RelaxStrategy;

use super::entry::{Common, Entry};
use super::reference::Asset;
use super::single_flight::SingleFlight;
use crate::error::Error;
use crate::fallible::{shrink, try_boxed_array, try_grow};
use crate::memory::{Arc, Weak};

const SHARDS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct KeyHash(u64);

struct Row {
    entry: Arc<Entry>,
    /// Where its key is in `names`.
    name: u32,
}

pub(super) struct OpenLoad<K> {
    pub(super) hash: KeyHash,
    pub(super) key: K,
    pub(super) single_flight: Arc<SingleFlight>,
    /// Whether its load has ended, and someone has seen to its waiters.
    pub(super) is_announced: bool,
}

/// A hit writes only to the first cache line.
#[repr(C)]
pub(super) struct Shard<K> {
    pub(super) hits: u64,
    rows: HashTable<Row>,
    /// The keys are in a `Vec`, which lets them borrow what is dropped before it.
    names: Vec<(KeyHash, K)>,
    pub(super) misses: u64,
    /// The oldest first.
    pub(super) loads: Vec<OpenLoad<K>>,
}

/// A shard is held for less time than a yield takes, unless its holder has lost its core.
pub(super) struct SpinThenYield;

impl RelaxStrategy for SpinThenYield {
    #[cold]
    fn relax() {
        std::thread_local!(static LOOKS: Cell<u8> = const { Cell::new(0) });
        match LOOKS.replace(LOOKS.get().wrapping_add(1)) {
            u8::MAX => std::thread::yield_now(),
            _ => core::hint::spin_loop(),
        }
    }
}

#[repr(align(128))]
struct Padded<K>(SpinMutex<Shard<K>, SpinThenYield>);

pub(super) struct Keys<K> {
    shards: Box<[Padded<K>; SHARDS]>,
    hasher: FixedState,
}

impl<K> Keys<K> {
    pub(super) fn new() -> Result<Self, Error> {
        let shard = || {
            Padded(SpinMutex::new(Shard {
                hits: 0,
                rows: HashTable::new(),
                names: Vec::new(),
                misses: 0,
                loads: Vec::new(),
            }))
        };
        Ok(Self {
            shards: try_boxed_array(shard)?,
            // foldhash's own random seed allocates, and would abort if that were refused.
            hasher: FixedState::with_seed(std::hash::RandomState::new().hash_one(())),
        })
    }

    #[inline]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash(self.hasher.hash_one(key))
    }

    #[inline]
    pub(super) fn shard(&self, hash: KeyHash) -> SpinMutexGuard<'_, Shard<K>, SpinThenYield> {
        // The table goes by the lowest and the highest bits.
        self.shards[(hash.0 >> 40) as usize % SHARDS].0.lock()
    }

    /// Locks each in turn.
    pub(super) fn shards(
        &self,
    ) -> impl Iterator<Item = SpinMutexGuard<'_, Shard<K>, SpinThenYield>> {
        self.shards.iter().map(|shard| shard.0.lock())
    }

    /// Wakes those who wait for the loads of a key that others have ended. The caller holds no lock.
    pub(super) fn wake_ended(&self, hash: KeyHash) {
        let is_due = |load: &&mut OpenLoad<K>| {
            load.hash == hash && !load.is_announced && load.single_flight.has_ended()
        };
        let next = || {
            let mut shard = self.shard(hash);
            let load = shard.loads.iter_mut().find(is_due)?;
            load.is_announced = true;
            Some(Arc::clone(&load.single_flight))
        };
        core::iter::from_fn(next).for_each(|single_flight| single_flight.wake());
    }

    /// Drops the asset and returns its key and version, unless it has a holder.
    pub(super) fn evict(&self, hash: KeyHash, entry: &Weak<Entry>) -> Option<(K, u64)> {
        let mut shard = self.shard(hash);
        let is_it = |row: &Row| Arc::as_ptr(&row.entry) == entry.as_ptr();
        let (Row { entry, name }, place) = shard.rows.find_entry(hash.0, is_it).ok()?.remove();
        let version = entry.version();
        match Arc::drop_if_unique(entry) {
            Ok(()) => Some((shard.remove_name(name), version)),
            Err(entry) => {
                place.insert(Row { entry, name });
                None
            }
        }
    }
}

impl<K> Shard<K> {
    pub(super) fn entries(&self) -> impl ExactSizeIterator<Item = &Arc<Entry>> {
        self.rows.iter().map(|row| &row.entry)
    }

    #[inline]
    pub(super) fn find<Q: Eq + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<&Arc<Entry>>
    where
        K: Borrow<Q>,
    {
        let is_it = |row: &Row| self.names[row.name as usize].1.borrow() == key;
        self.rows.find(hash.0, is_it).map(|row| &row.entry)
    }

    /// Like [`find`](Self::find), and counts as a hit. As a call it would cost a hit a tenth more.
    #[inline(always)]
    pub(super) fn hit<Q: Eq + ?Sized>(
        &mut self,
        hash: KeyHash,
        key: &Q,
        common: &Common,
    ) -> Option<Asset>
    where
        K: Borrow<Q>,
    {
        let entry = Arc::clone(self.find(hash, key)?);
        entry.note_hit(common);
        self.hits += 1;
        Some(Asset(entry))
    }

    /// Prepares for one [`insert`](Self::insert).
    pub(super) fn reserve(&mut self) -> Result<(), Error> {
        try_grow(&mut self.names)?;
        let requested = (self.rows.len() + 1).saturating_mul(2 * size_of::<Row>());
        let reserved = (self.rows).try_reserve(1, |row| self.names[row.name as usize].0.0);
        reserved.map_err(|_| Error::SystemMemory { requested })
    }

    /// The key has no row.
    pub(super) fn insert(&mut self, hash: KeyHash, key: K, entry: Arc<Entry>) {
        let name = self.names.len() as u32;
        self.names.push((hash, key));
        let hash_of = |row: &Row| self.names[row.name as usize].0.0;
        self.rows
            .insert_unique(hash.0, Row { entry, name }, hash_of);
    }

    pub(super) fn remove<Q: Eq + ?Sized>(
        &mut self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<(K, Arc<Entry>)>
    where
        K: Borrow<Q>,
    {
        let is_it = |row: &Row| self.names[row.name as usize].1.borrow() == key;
        let (Row { entry, name }, _) = self.rows.find_entry(hash.0, is_it).ok()?.remove();
        Some((self.remove_name(name), entry))
    }

    /// Its row is gone.
    fn remove_name(&mut self, name: u32) -> K {
        let (_, key) = self.names.swap_remove(name as usize);
        let last = self.names.len() as u32;
        if let Some((moved, _)) = self.names.get(name as usize)
            && let Some(its_row) = self.rows.find_mut(moved.0, |row| row.name == last)
        {
            its_row.name = name;
        }
        key
    }

    /// The key's loads that are under way, the oldest first.
    pub(super) fn single_flights<Q: Eq + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> impl Iterator<Item = &Arc<SingleFlight>>
    where
        K: Borrow<Q>,
    {
        (self.loads.iter())
            .filter(move |load| load.hash == hash && load.key.borrow() == key)
            .map(|load| &load.single_flight)
            .filter(|single_flight| !single_flight.has_ended())
    }

    /// Where a load is among the loads that are under way.
    pub(super) fn place_of(&self, single_flight: &Arc<SingleFlight>) -> Option<usize> {
        (self.loads.iter()).position(|load| Arc::ptr_eq(&load.single_flight, single_flight))
    }

    /// Unlike the tables' own calls, it does not abort if the system refuses smaller ones.
    pub(super) fn shrink_to_fit(&mut self) {
        shrink(&mut self.names, 0);
        let hash_of = |row: &Row| self.names[row.name as usize].0.0;
        let mut smaller = HashTable::new();
        if smaller.try_reserve(self.rows.len(), hash_of).is_ok() {
            for row in core::mem::take(&mut self.rows) {
                smaller.insert_unique(hash_of(&row), row, hash_of);
            }
            self.rows = smaller;
        }
    }
}

//! Loads and reloads: who runs, who waits, and whose contents the key gets.

#![forbid(unsafe_code)]

use core::hash::Hash;
use std::io::{self, Read};
use std::time::Duration;

use super::cache::Assets;
use super::entry::Entry;
use super::error::LoadError;
use super::flight::Flight;
use super::keys::{KeyHash, Keys, Pending, Shard};
use super::order::Slot;
use super::pressure::{Pressure, making_way};
use super::reference::Asset;
use super::room::Room;
use super::writer::AssetWriter;
use crate::error::Error;
use crate::fallible::try_grow;
use crate::heap::Caching;
use crate::memory::{Arc, Vacant};

/// How long `load` waits for another load of its key, before it reads for itself.
const LOAD_PATIENCE: Duration = Duration::from_secs(1);

/// A load that is entered in its shard. However it ends, its waiters are woken.
struct Ticket<'cache, K> {
    keys: &'cache Keys<K>,
    hash: KeyHash,
    flight: Arc<Flight>,
    /// Whether its contents replace those of a cached asset.
    is_reload: bool,
}

enum Lookup<'cache, K> {
    Found(Asset),
    Missing(Ticket<'cache, K>),
}

/// Loading.
impl<K: Hash + Eq + Clone> Assets<K> {
    /// The cached asset, or else a new one of what `fill` writes.
    ///
    /// `fill` runs once however many threads ask for the key, and under no lock. The others wait for
    /// its asset. If it fails or panics, nothing is left behind, and one of them runs its own.
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::Assets};
    /// use std::io::Write;
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// let shader = assets.get_or_load("lit.wgsl", |out| {
    ///     let common = assets.get_or_load("common.wgsl", |out| write!(out, "const PI = 3.14;"))?;
    ///     out.write_all(&common.read())?;
    ///     write!(out, " fn main() {{}}")
    /// })?;
    /// assert_eq!(*shader.read(), *b"const PI = 3.14; fn main() {}");
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    ///
    /// # Errors
    /// - [`LoadError::Heap`], as for [`load`](Self::load).
    /// - [`LoadError::Io`] with the error of `fill`.
    /// - [`LoadError::Circle`] if the key's load is waiting for this one, through any number of keys,
    ///   threads and caches. Only waits inside these calls are seen: a `fill` that joins a thread which
    ///   asks for `key` waits for ever.
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn get_or_load(
        &self,
        key: K,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> io::Result<()>,
    ) -> Result<Asset, LoadError> {
        match self.look_up(key, None)? {
            Lookup::Found(asset) => Ok(asset),
            Lookup::Missing(ticket) => {
                self.run(&ticket, |out| fill(out).map_err(LoadError::from_closure))
            }
        }
    }

    /// The cached asset, or else a new one of the next `len` bytes of `reader`.
    ///
    /// The bytes go straight into their block, while no lock is held. If another thread is loading the
    /// key, this waits for that asset. After a second, and once `len` bytes are free, it reads for
    /// itself, so that one stalled reader holds up nobody. Both threads then get the same asset.
    ///
    /// # Errors
    /// - [`LoadError::Heap`] if it does not fit beside the assets that are held. Where assets that are
    ///   being read or written are in the way, it first waits up to 100 ms for them. If the heap has an
    ///   [`alloc_budget`](crate::HeapBuilder::alloc_budget), the error may be
    ///   [`Fragmented`](crate::Error::Fragmented): try again after some ticks. A load that cannot succeed
    ///   even then evicts nothing.
    /// - [`LoadError::Heap`] with [`SystemMemory`](crate::Error::SystemMemory) if the system refuses
    ///   memory, even after the idle assets have made way.
    /// - [`LoadError::Io`] or [`LoadError::Short`] if the reader fails or ends early. Assets that
    ///   were evicted to make room stay evicted.
    /// - [`LoadError::Circle`], as for [`get_or_load`](Self::get_or_load).
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn load(&self, key: K, len: usize, reader: impl Read) -> Result<Asset, LoadError> {
        match self.look_up(key, Some(len))? {
            Lookup::Found(asset) => Ok(asset),
            Lookup::Missing(ticket) => self.run(&ticket, |out| out.read_from(len, reader)),
        }
    }

    /// Like [`load`](Self::load), but replaces the contents of a cached asset, at any length. Its
    /// references then read the new contents.
    ///
    /// It waits for no other load. Of the reloads of one key that succeed, the one that began last
    /// gives the contents, whichever ends last.
    ///
    /// # Errors
    /// Those of `load`. The old contents then stay, so both versions must fit for a moment.
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn reload(&self, key: K, len: usize, reader: impl Read) -> Result<Asset, LoadError> {
        self.replace(key, |out| out.read_from(len, reader))
    }

    /// Like [`reload`](Self::reload), with the contents that `fill` writes.
    ///
    /// # Errors
    /// Those of [`get_or_load`](Self::get_or_load). The old contents then stay.
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn reload_with(
        &self,
        key: K,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> io::Result<()>,
    ) -> Result<Asset, LoadError> {
        self.replace(key, |out| fill(out).map_err(LoadError::from_closure))
    }

    #[cfg_attr(feature = "debug", track_caller)]
    fn replace(
        &self,
        key: K,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> Result<(), LoadError>,
    ) -> Result<Asset, LoadError> {
        let (hash, mut key) = (self.keys.hash(&key), Some(key));
        let mut _kept_from_eviction = None;
        let mut ticket = making_way(self, || {
            let mut shard = self.keys.shard(hash);
            let name = key.as_ref().expect("the load is not entered yet");
            _kept_from_eviction = shard.find(hash, name).cloned().map(Asset);
            let flight = shard.prepare_load()?;
            let key = key.take().expect("the load is not entered yet");
            Ok(self.enter_load(&mut shard, Pending { hash, key, flight }))
        })?;
        ticket.is_reload = true;
        self.run(&ticket, fill)
    }

    /// With a `len`, the caller may read the asset beside a load that takes long.
    #[inline]
    fn look_up(&self, key: K, len: Option<usize>) -> Result<Lookup<'_, K>, LoadError> {
        let hash = self.keys.hash(&key);
        let hit = self.keys.shard(hash).hit(hash, &key, &self.shelf);
        hit.map_or_else(
            || self.wait_or_enter(hash, key, len),
            |asset| Ok(Lookup::Found(asset)),
        )
    }

    fn wait_or_enter(
        &self,
        hash: KeyHash,
        key: K,
        len: Option<usize>,
    ) -> Result<Lookup<'_, K>, LoadError> {
        let (mut pressure, mut goes_ahead) = (Pressure::new(0), false);
        loop {
            let mut shard = self.keys.shard(hash);
            if let Some(asset) = shard.hit(hash, &key, &self.shelf) {
                return Ok(Lookup::Found(asset));
            }
            // The oldest ends with whichever succeeds first.
            let oldest = shard.flights(hash, &key).next().cloned();
            let Some(flight) = oldest.filter(|_| !goes_ahead) else {
                match shard.prepare_load() {
                    Ok(flight) => {
                        shard.misses += 1;
                        let load = Pending { hash, key, flight };
                        return Ok(Lookup::Missing(self.enter_load(&mut shard, load)));
                    }
                    Err(error) => {
                        drop(shard);
                        pressure.relieve(self, error)?;
                        continue;
                    }
                }
            };
            drop(shard);

            Flight::wait(&flight, len.map(|_| LOAD_PATIENCE))?;
            if let Some(asset) = flight.asset() {
                asset.0.note_hit(&self.shelf);
                self.keys.shard(hash).hits += 1;
                return Ok(Lookup::Found(asset));
            }
            let is_free = |len| self.with_room(|room| len <= room.heap.free_bytes());
            goes_ahead = !flight.has_ended() && len.is_some_and(is_free);
        }
    }

    fn enter_load(&self, shard: &mut Shard<K>, load: Pending<K>) -> Ticket<'_, K> {
        let (hash, flight) = (load.hash, Arc::clone(&load.flight));
        shard.pending.push(load);
        Ticket {
            keys: &self.keys,
            hash,
            flight,
            is_reload: false,
        }
    }

    #[cfg_attr(feature = "debug", track_caller)]
    fn run(
        &self,
        ticket: &Ticket<'_, K>,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> Result<(), LoadError>,
    ) -> Result<Asset, LoadError> {
        #[cfg(feature = "debug")]
        let line = core::panic::Location::caller();
        let mut out = AssetWriter::new(self);
        let outcome = fill(&mut out);
        out.close(outcome)?;
        let mut publish = |room: &mut Room<'_, '_>| {
            // Whatever the system may refuse comes first, so that a refusal leaves the draft whole.
            self.keys.shard(ticket.hash).reserve()?;
            self.notices.reserve(room.ledger.order.len() + 1)?;
            let vacant = Vacant::try_new()?;
            self.shelf.clock.advance();
            let entry = out.seal(room)?;
            #[cfg(feature = "debug")]
            (room.heap.heap_mut()).credit_to(entry.block().to_bits(), line);
            let asset = self.publish(room, ticket, entry, vacant);
            self.shelf.free_retired(room.heap);
            Ok(asset)
        };
        Ok(making_way(self, || self.with_room(&mut publish))?)
    }

    fn publish(
        &self,
        room: &mut Room<'_, '_>,
        ticket: &Ticket<'_, K>,
        mut entry: Entry,
        vacant: Vacant<Entry>,
    ) -> Asset {
        // Flights are ended by others only under the cache's lock.
        if ticket.flight.has_ended() {
            // A newer load has won, or the key was removed.
            return (ticket.flight.asset()).unwrap_or_else(|| Asset(vacant.fill(entry)));
        }
        let (hash, mut shard) = (ticket.hash, self.keys.shard(ticket.hash));
        let place = shard.place_of(&ticket.flight).expect("the load is entered");
        let key = &shard.pending[place].key;
        let end_older = |asset: &Asset| {
            let flights = shard.flights(hash, key);
            let older = flights.take_while(|flight| !Arc::ptr_eq(flight, &ticket.flight));
            older.for_each(|flight| flight.end(Some(asset)));
        };

        let asset = match shard.find(hash, key).cloned().map(Asset) {
            Some(cached) if ticket.is_reload => {
                cached.0.swap_contents(&mut entry);
                let old = Slot::of(entry.block().to_bits());
                room.ledger.order.follow(old, &cached.0);
                end_older(&cached);
                cached
            }
            // These contents are thrown away, so they outdate nobody's.
            Some(cached) => cached,
            None => {
                let asset = Asset(vacant.fill(entry));
                end_older(&asset);
                let key = shard.pending.remove(place).key;
                shard.insert(hash, key, Arc::clone(&asset.0));
                drop(shard);
                room.ledger.order.add(hash, &asset.0, room.heap.limit());
                asset
            }
        };
        ticket.flight.end(Some(&asset));
        asset
    }
}

impl<K> Shard<K> {
    fn prepare_load(&mut self) -> Result<Arc<Flight>, Error> {
        try_grow(&mut self.pending)?;
        Flight::on_this_thread()
    }
}

impl<K> Drop for Ticket<'_, K> {
    fn drop(&mut self) {
        let mut shard = self.keys.shard(self.hash);
        let _key_to_drop = (shard.place_of(&self.flight)).map(|place| shard.pending.remove(place));
        drop(shard);
        self.flight.end(None);
    }
}

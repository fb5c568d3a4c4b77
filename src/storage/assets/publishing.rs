//! A load's place among those of its key, and whose contents the key gets.

#![forbid(unsafe_code)]

use core::hash::Hash;

use super::cache::Assets;
use super::entry::Entry;
use super::keys::{KeyHash, Keys, OpenLoad, Shard};
use super::locked::LockedCache;
use super::pressure::making_way;
use super::reference::Asset;
use super::single_flight::SingleFlight;
use super::staging::Staging;
use crate::error::Error;
use crate::fallible::try_grow;
use crate::memory::{Arc, Vacant};
use crate::space::SlotIndex;

/// A load that is entered in its shard. However it ends, its waiters are woken.
pub(super) struct LoadTicket<'cache, K> {
    keys: &'cache Keys<K>,
    hash: KeyHash,
    pub(super) single_flight: Arc<SingleFlight>,
    /// Whether its contents replace those of a cached asset.
    is_reload: bool,
    _kept_from_eviction: Option<Asset>,
}

impl<'cache, K: Eq> LoadTicket<'cache, K> {
    /// Gives the key back if the system refuses memory.
    pub(super) fn enter(
        keys: &'cache Keys<K>,
        shard: &mut Shard<K>,
        hash: KeyHash,
        key: K,
        is_reload: bool,
    ) -> Result<Self, (Error, K)> {
        let cached = is_reload.then(|| shard.find(hash, &key)).flatten();
        let cached = cached.cloned().map(Asset);
        let single_flight = match try_grow(&mut shard.loads).and_then(|()| SingleFlight::new()) {
            Ok(single_flight) => single_flight,
            Err(error) => return Err((error, key)),
        };
        shard.loads.push(OpenLoad {
            hash,
            key,
            single_flight: Arc::clone(&single_flight),
            is_announced: false,
        });
        Ok(Self {
            keys,
            hash,
            single_flight,
            is_reload,
            _kept_from_eviction: cached,
        })
    }
}

impl<K> Drop for LoadTicket<'_, K> {
    fn drop(&mut self) {
        let mut shard = self.keys.shard(self.hash);
        let _key_to_drop =
            (shard.place_of(&self.single_flight)).map(|place| shard.loads.remove(place));
        let is_alone = shard.loads.is_empty();
        drop(shard);
        self.single_flight.end(None);
        self.single_flight.wake();
        if !is_alone {
            self.keys.wake_ended(self.hash);
        }
    }
}

impl<K: Hash + Eq> Assets<K> {
    /// Makes an asset of contents that are closed.
    #[track_caller]
    pub(super) fn publish(
        &self,
        ticket: &LoadTicket<'_, K>,
        staging: &mut Staging<'_>,
    ) -> Result<Asset, Error> {
        let line = core::panic::Location::caller();
        let mut publish = |cache: &mut LockedCache<'_, '_>| {
            // Whatever the system may refuse comes first, so that a refusal leaves the staging block whole.
            self.keys.shard(ticket.hash).reserve()?;
            self.notices.reserve(cache.ledger.order.len() + 1)?;
            let vacant = Vacant::try_new()?;
            self.common.clock.advance();
            let entry = staging.seal(cache)?;
            cache
                .heap
                .credit_to(crate::space::Key::of(entry.block()), line);
            let asset = self.store(cache, ticket, entry, vacant);
            self.common.free_retired(cache.heap);
            Ok(asset)
        };
        making_way(self, || self.with_lock(&mut publish))
    }

    fn store(
        &self,
        cache: &mut LockedCache<'_, '_>,
        ticket: &LoadTicket<'_, K>,
        mut entry: Entry,
        vacant: Vacant<Entry>,
    ) -> Asset {
        // Loads are ended by others only under the cache's lock.
        if ticket.single_flight.has_ended() {
            // A newer load has won, or the key was removed.
            return (ticket.single_flight.asset()).unwrap_or_else(|| Asset(vacant.fill(entry)));
        }
        let (hash, mut shard) = (ticket.hash, self.keys.shard(ticket.hash));
        let place = shard
            .place_of(&ticket.single_flight)
            .expect("the load is entered");
        let key = &shard.loads[place].key;
        let end_older = |asset: &Asset| {
            let single_flights = shard.single_flights(hash, key);
            let older = single_flights
                .take_while(|single_flight| !Arc::ptr_eq(single_flight, &ticket.single_flight));
            older.for_each(|single_flight| single_flight.end(Some(asset)));
        };

        let asset = match shard.find(hash, key).cloned().map(Asset) {
            Some(cached) if ticket.is_reload => {
                cached.0.swap_contents(&mut entry);
                let old = SlotIndex::of(entry.block());
                cache.ledger.order.follow(old, &cached.0);
                end_older(&cached);
                cached
            }
            // These contents are thrown away, so they outdate nobody's.
            Some(cached) => cached,
            None => {
                let asset = Asset(vacant.fill(entry));
                end_older(&asset);
                let key = shard.loads.remove(place).key;
                shard.insert(hash, key, Arc::clone(&asset.0));
                drop(shard);
                cache.ledger.order.add(hash, &asset.0, cache.heap.limit());
                asset
            }
        };
        ticket.single_flight.end(Some(&asset));
        asset
    }
}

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
    pub(super) flight: Arc<SingleFlight>,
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
        let flight = match try_grow(&mut shard.loads).and_then(|()| SingleFlight::new()) {
            Ok(flight) => flight,
            Err(error) => return Err((error, key)),
        };
        shard.loads.push(OpenLoad {
            hash,
            key,
            flight: Arc::clone(&flight),
            is_announced: false,
        });
        Ok(Self {
            keys,
            hash,
            flight,
            is_reload,
            _kept_from_eviction: cached,
        })
    }
}

impl<K> Drop for LoadTicket<'_, K> {
    fn drop(&mut self) {
        let mut shard = self.keys.shard(self.hash);
        let _key_to_drop = (shard.place_of(&self.flight)).map(|place| shard.loads.remove(place));
        let is_alone = shard.loads.is_empty();
        drop(shard);
        self.flight.end(None);
        self.flight.wake();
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
        if ticket.flight.has_ended() {
            // A newer load has won, or the key was removed.
            return (ticket.flight.asset()).unwrap_or_else(|| Asset(vacant.fill(entry)));
        }
        let (hash, mut shard) = (ticket.hash, self.keys.shard(ticket.hash));
        let place = shard.place_of(&ticket.flight).expect("the load is entered");
        let key = &shard.loads[place].key;
        let end_older = |asset: &Asset| {
            let flights = shard.flights(hash, key);
            let older = flights.take_while(|flight| !Arc::ptr_eq(flight, &ticket.flight));
            older.for_each(|flight| flight.end(Some(asset)));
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
        ticket.flight.end(Some(&asset));
        asset
    }
}

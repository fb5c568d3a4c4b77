//! Loads that stay open while their caller does other things. Every load is one of these.

#![forbid(unsafe_code)]

use core::fmt;
use core::hash::Hash;
use std::io;

use bytemuck::Pod;

use super::cache::Assets;
use super::error::LoadError;
use super::keys::KeyHash;
use super::pending::PendingAsset;
use super::pressure::Pressure;
use super::publishing::LoadTicket;
use super::reference::Asset;
use super::single_flight::SingleFlight;
use super::staging::Staging;
use super::writer::AssetWriter;
use crate::error::Error;
use crate::memory::Arc;

/// What [`Assets::begin`] found.
#[must_use = "dropping it gives up the load that it may have begun"]
pub enum Begin<'cache, K> {
    /// The asset is cached.
    Ready(Asset),
    /// Someone else is loading it.
    Loading(PendingAsset),
    /// Nobody is, so it falls to you.
    Yours(Load<'cache, K>),
}

/// A load or a reload that is open. Write the contents as to an [`AssetWriter`], and then
/// [`finish`](Self::finish).
///
/// It holds no lock, and is `Send` if the keys are, so it can be kept across an `.await`. Dropping it
/// gives the load up: its bytes are freed, and those who wait for it get `None`.
#[must_use = "dropping it gives the load up"]
pub struct Load<'cache, K> {
    assets: &'cache Assets<K>,
    staging: Staging<'cache>,
    /// It is dropped after the bytes were freed, so that a waiter who takes over finds room.
    ticket: Result<LoadTicket<'cache, K>, Error>,
}

pub(super) enum Lookup<'cache, K> {
    Found(Asset),
    /// With the key, for another try.
    UnderWay(Arc<SingleFlight>, K),
    Missing(Result<LoadTicket<'cache, K>, Error>),
}

/// Loading without blocking.
impl<K: Hash + Eq + Clone> Assets<K> {
    /// The cached asset, a future of another caller's load of it, or else a load for you to carry out.
    ///
    /// It waits for no load and no tick, and needs no particular executor.
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::{Assets, Begin}};
    /// use std::io::Write;
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// let Begin::Yours(mut load) = assets.begin("intro.lua") else { panic!() };
    /// assert!(matches!(assets.begin("intro.lua"), Begin::Loading(_)));
    ///
    /// write!(load, "fade_in(2)")?;
    /// let script = load.finish()?;
    /// assert!(matches!(assets.begin("intro.lua"), Begin::Ready(asset) if asset == script));
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    ///
    /// If the system refuses the few bytes that note the load, this takes the heap's lock to evict idle
    /// assets. If that does not help, you get a load that fails to [`finish`](Load::finish).
    #[inline]
    pub fn begin(&self, key: K) -> Begin<'_, K> {
        match self.look_up(self.keys.hash(&key), key, false) {
            Lookup::Found(asset) => Begin::Ready(asset),
            Lookup::UnderWay(single_flight, _) => Begin::Loading(PendingAsset::new(single_flight)),
            Lookup::Missing(ticket) => Begin::Yours(self.open(ticket)),
        }
    }

    /// Like [`begin`](Self::begin), for a [`reload`](Self::reload), which is always yours.
    ///
    /// The key keeps its old contents until you finish, and for good if you do not.
    pub fn begin_reload(&self, key: K) -> Load<'_, K> {
        let (hash, mut key, mut pressure) = (self.keys.hash(&key), key, Pressure::new(0));
        self.open(loop {
            let entered =
                LoadTicket::enter(&self.keys, &mut self.keys.shard(hash), hash, key, true);
            let error;
            (error, key) = match entered {
                Ok(ticket) => break Ok(ticket),
                Err(refusal) => refusal,
            };
            if let Err(error) = pressure.relieve(self, error) {
                break Err(error);
            }
        })
    }

    /// A caller that `goes_ahead` gets a load of its own beside one that is under way.
    #[inline]
    pub(super) fn look_up(&self, hash: KeyHash, key: K, goes_ahead: bool) -> Lookup<'_, K> {
        let hit = self.keys.shard(hash).hit(hash, &key, &self.common);
        hit.map_or_else(|| self.join_or_enter(hash, key, goes_ahead), Lookup::Found)
    }

    #[inline(never)]
    fn join_or_enter(&self, hash: KeyHash, mut key: K, goes_ahead: bool) -> Lookup<'_, K> {
        let mut pressure = Pressure::new(0);
        loop {
            let mut shard = self.keys.shard(hash);
            if let Some(asset) = shard.hit(hash, &key, &self.common) {
                return Lookup::Found(asset);
            }
            // The oldest ends with whichever succeeds first.
            let oldest = shard
                .single_flights(hash, &key)
                .next()
                .filter(|_| !goes_ahead);
            if let Some(single_flight) = oldest.cloned() {
                return Lookup::UnderWay(single_flight, key);
            }
            let error;
            (error, key) = match LoadTicket::enter(&self.keys, &mut shard, hash, key, false) {
                Ok(ticket) => {
                    shard.misses += 1;
                    return Lookup::Missing(Ok(ticket));
                }
                Err(refusal) => refusal,
            };
            drop(shard);
            if let Err(error) = pressure.relieve(self, error) {
                return Lookup::Missing(Err(error));
            }
        }
    }

    pub(super) fn open<'a>(&'a self, ticket: Result<LoadTicket<'a, K>, Error>) -> Load<'a, K> {
        Load {
            assets: self,
            staging: Staging::new(&self.common),
            ticket,
        }
    }
}

#[expect(clippy::missing_errors_doc, reason = "they are those of `AssetWriter`")]
impl<K> Load<'_, K> {
    /// See [`AssetWriter::len`].
    #[must_use]
    pub fn len(&self) -> usize {
        self.staging.len()
    }

    /// See [`AssetWriter::is_empty`].
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// See [`AssetWriter::set_align`].
    pub fn set_align(&mut self, align: usize) -> Result<(), LoadError> {
        self.staging.set_align(align)
    }

    /// See [`AssetWriter::reserve`].
    pub fn reserve(&mut self, additional: usize) -> Result<(), LoadError> {
        self.staging.reserve(self.assets, additional)
    }

    /// See [`AssetWriter::zeroed`]. If a long wait follows once the values are filled in, call
    /// [`flush`](io::Write::flush) first, so that moves need not go around them.
    pub fn zeroed<T: Pod>(&mut self, count: usize) -> Result<&mut [T], LoadError> {
        self.staging.zeroed(self.assets, count)
    }

    /// See [`AssetWriter::zeroed_part`].
    pub fn zeroed_part<T: Pod>(&mut self, count: usize) -> Result<&mut [T], LoadError> {
        self.staging.zeroed_part(self.assets, count)
    }

    /// See [`AssetWriter::set_metadata`].
    pub fn set_metadata<T: Copy + Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<(), LoadError> {
        self.staging.set_metadata(self.assets, value)
    }
}

impl<K: Hash + Eq + Clone> Load<'_, K> {
    /// Gives the key these contents, and wakes those who wait for them.
    ///
    /// If a reload that began later has finished first, you get that one's asset. If the key was
    /// [removed](Assets::remove) meanwhile, you get an asset that is not cached.
    ///
    /// # Errors
    /// [`LoadError::Heap`] if a write found no room, or the system refused memory. The load is then
    /// given up.
    #[track_caller]
    pub fn finish(self) -> Result<Asset, LoadError> {
        self.run(|_| Ok(()))
    }

    /// Has `fill` write the rest, and finishes. So one decoder serves both this and
    /// [`get_or_load`](Assets::get_or_load).
    ///
    /// # Errors
    /// Those of `get_or_load`. The load is then given up.
    #[track_caller]
    pub fn finish_with(
        self,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> io::Result<()>,
    ) -> Result<Asset, LoadError> {
        self.run(|out| fill(out).map_err(LoadError::from_closure))
    }

    #[track_caller]
    pub(super) fn run(
        mut self,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> Result<(), LoadError>,
    ) -> Result<Asset, LoadError> {
        let ticket = self.ticket.as_ref().map_err(|&error| error)?;
        ticket.single_flight.bind_to_this_thread();
        let (host, staging) = (self.assets, self.staging.take());
        let mut out = AssetWriter { host, staging };
        let outcome = fill(&mut out);
        out.staging.close(host, outcome)?;
        Ok(self.assets.publish(ticket, &mut out.staging)?)
    }
}

impl<K> io::Write for Load<'_, K> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.staging.write(self.assets, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.staging.release();
        Ok(())
    }
}

impl<K> Drop for Load<'_, K> {
    fn drop(&mut self) {
        self.staging.discard(self.assets);
    }
}

impl<K> fmt::Debug for Load<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Load").field("len", &self.len())).finish_non_exhaustive()
    }
}

impl<K> fmt::Debug for Begin<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready(asset) => f.debug_tuple("Ready").field(asset).finish(),
            Self::Loading(pending) => f.debug_tuple("Loading").field(pending).finish(),
            Self::Yours(load) => f.debug_tuple("Yours").field(load).finish(),
        }
    }
}

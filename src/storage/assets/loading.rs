//! The loads that run on the calling thread and block it.

#![forbid(unsafe_code)]

use core::hash::Hash;
use std::io::{self, Read};
use std::time::Duration;

#[cfg(doc)]
use super::begin::Load;
use super::begin::Lookup;
use super::cache::Assets;
use super::error::LoadError;
use super::reference::Asset;
use super::single_flight::SingleFlight;
use super::writer::AssetWriter;

/// How long `load` waits for another load of its key, before it reads for itself.
const LOAD_PATIENCE: Duration = Duration::from_secs(1);

/// Loading.
impl<K: Hash + Eq + Clone> Assets<K> {
    /// The cached asset, or else a new one of what `fill` writes.
    ///
    /// `fill` runs once however many threads ask for the key, and under no lock. The others wait for
    /// its asset. If it fails or panics, nothing is left behind, and one of them runs its own. In an
    /// async task, or on a pool that steals work, use [`begin`](Self::begin).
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
    ///   asks for `key` waits for ever, and so does a thread that has an open [`Load`] of it.
    #[track_caller]
    pub fn get_or_load(
        &self,
        key: K,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> io::Result<()>,
    ) -> Result<Asset, LoadError> {
        self.get_or_run(key, None, |out| fill(out).map_err(LoadError::from_closure))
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
    ///   even then [evicts nothing](Self#when-a-load-does-not-fit), as a rule.
    /// - [`LoadError::Heap`] with [`SystemMemory`](crate::Error::SystemMemory) if the system refuses
    ///   memory, even after the idle assets have made way.
    /// - [`LoadError::Io`] or [`LoadError::Short`] if the reader fails or ends early. Assets that
    ///   were evicted to make room stay evicted.
    /// - [`LoadError::Circle`], as for [`get_or_load`](Self::get_or_load).
    #[track_caller]
    pub fn load(&self, key: K, len: usize, reader: impl Read) -> Result<Asset, LoadError> {
        self.get_or_run(key, Some(len), |out| out.read_from(len, reader))
    }

    /// Like [`load`](Self::load), but replaces the contents of a cached asset, at any length. Its
    /// references then read the new contents.
    ///
    /// It waits for no other load. Of the reloads of one key that succeed, the one that began last
    /// gives the contents, whichever ends last.
    ///
    /// # Errors
    /// Those of `load`. The old contents then stay, so both versions must fit for a moment.
    #[track_caller]
    pub fn reload(&self, key: K, len: usize, reader: impl Read) -> Result<Asset, LoadError> {
        (self.begin_reload(key)).run(|out| out.read_from(len, reader))
    }

    /// Like [`reload`](Self::reload), with the contents that `fill` writes.
    ///
    /// # Errors
    /// Those of [`get_or_load`](Self::get_or_load). The old contents then stay.
    #[track_caller]
    pub fn reload_with(
        &self,
        key: K,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> io::Result<()>,
    ) -> Result<Asset, LoadError> {
        self.begin_reload(key).finish_with(fill)
    }

    /// With a `len`, the caller may read the asset beside a load that takes long.
    #[inline]
    #[track_caller]
    fn get_or_run(
        &self,
        mut key: K,
        len: Option<usize>,
        fill: impl FnOnce(&mut AssetWriter<'_>) -> Result<(), LoadError>,
    ) -> Result<Asset, LoadError> {
        let (hash, mut goes_ahead) = (self.keys.hash(&key), false);
        loop {
            let single_flight;
            (single_flight, key) = match self.look_up(hash, key, goes_ahead) {
                Lookup::Found(asset) => return Ok(asset),
                Lookup::Missing(ticket) => return self.open(ticket).run(fill),
                Lookup::UnderWay(single_flight, key) => (single_flight, key),
            };
            SingleFlight::wait(&single_flight, len.map(|_| LOAD_PATIENCE))?;
            if let Some(asset) = single_flight.asset() {
                asset.0.note_shared_load();
                return Ok(asset);
            }
            let is_free = |len| self.with_lock(|cache| len <= cache.heap.free_bytes());
            goes_ahead = !single_flight.has_ended() && len.is_some_and(is_free);
        }
    }
}

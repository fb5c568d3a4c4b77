//! The cache, and its calls that load nothing.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::any::Any;
use core::borrow::Borrow;
use core::fmt;
use core::hash::Hash;
use core::sync::atomic::Ordering::Relaxed;
use std::boxed::Box;
use std::io::{self, Write};

use parking_lot::Mutex;

use super::entry::{Common, Entry};
use super::keys::{KeyHash, Keys};
use super::locked::{Ledger, LockedCache};
use super::notices::{NoticeBatch, Notices};
use super::order::Eviction;
use super::reference::Asset;
use super::staging::Host;
use super::unloading::{Unloading, tick_and_unload};
use crate::check::CheckError;
use crate::defrag::{Budget, Report};
use crate::error::InsertError;
use crate::heap::{Heap, Stats};
use crate::memory::{Arc, Vacant, Weak};
use crate::shared::{Locked, SharedHeap};
use crate::space::SlotIndex;
use crate::trace::Recording;

/// A cache of assets by key, in a bounded number of bytes. Threads can share it.
///
/// An asset that nobody holds is *idle*. It stays cached until a load needs its bytes, and is then
/// evicted, least recently used first. Assets that fit together are never evicted.
///
/// ```
/// use reloc_heap::{Heap, storage::Assets};
///
/// let assets = Assets::new(Heap::new(1000)?)?;
/// let grass = assets.load("grass", 600, std::io::repeat(1))?;
/// assert_eq!(grass.read()[0], 1);
///
/// let weak = grass.downgrade();
/// drop(grass);
/// assert!(!weak.is_gone());
/// assets.load("stone", 600, std::io::repeat(2))?;
/// assert!(weak.is_gone());
/// # Ok::<(), reloc_heap::storage::LoadError>(())
/// ```
///
#[doc = include_str!("../../../docs/assets.md")]
///
/// # When a load does not fit
///
/// A cache of up to 4 MiB fills to its last byte, since moving all of it is cheap. Once a larger one has had to
/// evict, a load that finds no hole evicts until a 64th of the cache is spare, and limits what it moves. If that
/// gives no room, it evicts the idle assets in the range that costs least to clear, whatever their order. A long
/// asset of unknown length gets its room to grow in that way too, so that it is not copied again and again.
///
/// A load that cannot fit beside the held assets returns [`LoadError::Heap`](super::LoadError::Heap), and evicts nothing. There are two
/// exceptions. A load of unknown length may have evicted for its earlier writes. And the search for a range is
/// bounded, so among thousands of held or aligned assets a load may evict and still be refused.
///
/// If the system refuses memory to a load, idle assets are evicted until it succeeds. It fails with
/// `SystemMemory` when none is left, or at once if all of them could not make up for it. A hit, a read, an
/// eviction and a drop need no memory.
///
/// # What a thread can wait for
///
/// | call | waits for |
/// |---|---|
/// | `get`, `contains`, `begin`, `begin_reload`, and a load of a cached key | another look-up in the same part of the table of keys |
/// | `Asset::read` | a move of that very asset, while it slides over its own bytes or changes its address |
/// | cloning or dropping an `Asset` | no load and no tick |
/// | a load of a new key | the heap's lock; another load of that key; and up to 100 ms for reads that are in its way |
/// | a write to a `Load`, and `finish` | the heap's lock, and up to 100 ms for reads that are in its way |
/// | dropping a `Load` that has bytes | the heap's lock |
/// | `defrag` with `Budget::time` | the heap's lock, but no longer than the budget |
///
/// # Limits
///
/// - The keys, the metadata and the cache's records live on the global allocator, outside the capacity.
/// - A few small allocations abort if the system refuses them: those of `on_evict` and `start_recording`, a
///   `LoadError` other than `SystemMemory` on its way into an `io::Error`, and parking_lot's table when a
///   thread first has to sleep.
/// - While several threads each use the cache millions of times a second, the order between their uses is
///   known only to within a few thousand uses, so the order of eviction is approximate.
/// - It is also approximate for a while after more than 1,024 of the oldest assets were used again. An
///   eviction looks at only so many, and takes the one among them whose last use is oldest.
/// - A key's `Eq` and `Borrow` run under the cache's locks, so they must not use the cache.
/// - The cache detects a circle of loads only if all of the waiting happens inside the cache. A closure
///   that joins a thread which asks for the closure's own key waits for ever. So do tasks that await each
///   other's keys, and a `get_or_load` of a key whose open `Load` is on the same thread.
pub struct Assets<K> {
    pub(super) common: Arc<Common>,
    pub(super) keys: Keys<K>,
    /// Each has the key and the version.
    pub(super) notices: Notices<(K, u64)>,
    /// Only the holder of the heap's lock uses it.
    unloading: Mutex<Option<Unloading>>,
    ledger: Mutex<Ledger>,
    listener: Option<Listener<K>>,
}

// No key is ever pinned.
impl<K> Unpin for Assets<K> {}

/// Not a `dyn Fn(K)`, which would require what the keys borrow to outlive the cache.
struct Listener<K> {
    closure: Box<dyn Any + Send + Sync>,
    call: fn(&dyn Any, K, u64),
}

/// A cache's figures at one moment, from [`Assets::cache_stats`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct CacheStats {
    /// The look-ups and loads that found their asset, or got it from another caller's load.
    pub hits: u64,
    /// Those that did not. A reload is neither.
    pub misses: u64,
    /// The assets that were evicted, also by [`evict_unused`](Assets::evict_unused).
    pub evictions: u64,
    /// What the cached assets that have a holder take of the heap.
    pub held_bytes: usize,
    /// What the others take.
    pub idle_bytes: usize,
    /// The most bytes that the cache may use. See [`set_limit`](Assets::set_limit).
    pub limit: usize,
}

/// Setting up.
impl<K> Assets<K> {
    /// A cache that keeps its assets in `heap`, and follows its settings. On an
    /// [elastic](Heap::elastic) heap, [`set_limit`](Self::set_limit) says when to evict.
    ///
    /// # Errors
    /// [`Error::SystemMemory`](crate::Error::SystemMemory), with the heap, if the system refuses the
    /// cache's tables.
    #[expect(clippy::result_large_err, reason = "it gives the heap back")]
    pub fn new(heap: Heap) -> Result<Self, InsertError<Heap>> {
        let (keys, common) = match Keys::new().and_then(|keys| Ok((keys, Vacant::try_new()?))) {
            Ok(tables) => tables,
            Err(error) => return Err(InsertError { error, value: heap }),
        };
        Ok(Self {
            ledger: Mutex::new(Ledger::new(heap.placement().alloc_budget())),
            common: common.fill(Common::new(SharedHeap::new(heap)?)),
            keys,
            notices: Notices::new(),
            unloading: Mutex::new(None),
            listener: None,
        })
    }

    /// Chooses the order of eviction. The default is [`Eviction::LeastRecentlyUsed`].
    #[must_use]
    pub fn with_eviction(mut self, eviction: Eviction) -> Self {
        self.ledger
            .get_mut()
            .order
            .set_eviction(eviction, &self.common);
        self
    }

    /// Calls `listener` with the key of each evicted asset, in place of any earlier listener.
    ///
    /// It runs on the thread that evicted, before that call returns, and under no lock, so it may use
    /// the cache. It does not hear of [`remove`](Self::remove), or of the cache being dropped. If it
    /// panics, it misses the rest of that call's evictions.
    ///
    /// By then another thread may have loaded the key again. If that matters, as it does for a copy on
    /// the GPU, use [`on_evict_with_version`](Self::on_evict_with_version).
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::Assets};
    ///
    /// let mut assets = Assets::new(Heap::new(1000)?)?;
    /// let (sender, evicted) = std::sync::mpsc::channel();
    /// assets.on_evict(move |key| sender.send(key).unwrap());
    /// assets.load("grass", 600, std::io::repeat(1))?;
    /// assets.load("stone", 600, std::io::repeat(2))?;
    /// assert_eq!(evicted.try_recv(), Ok("grass"));
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    pub fn on_evict<F: Fn(K) + Send + Sync + 'static>(&mut self, listener: F) {
        self.on_evict_with_version(move |key, _| listener(key));
    }

    /// Like [`on_evict`](Self::on_evict), with the [version](Asset::version) that the asset had. It
    /// replaces a listener of either kind.
    ///
    /// Free your copy of the asset if its version is at most that. A greater one is from a later load
    /// of the key, which is still cached or gets a notice of its own.
    pub fn on_evict_with_version<F: Fn(K, u64) + Send + Sync + 'static>(&mut self, listener: F) {
        self.listener = Some(Listener {
            closure: Box::new(listener),
            call: |closure, key, version| {
                closure.downcast_ref::<F>().expect("it was stored as an F")(key, version)
            },
        });
    }
}

/// Look-up.
impl<K: Hash + Eq + Clone> Assets<K> {
    /// The asset, if it is cached. It counts as used until the last reference is dropped.
    ///
    /// It is O(1), and waits for no load and no tick.
    #[inline]
    #[must_use]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Asset>
    where
        K: Borrow<Q>,
    {
        let hash = self.keys.hash(key);
        let mut shard = self.keys.shard(hash);
        let asset = shard.hit(hash, key, &self.common);
        if asset.is_none() {
            shard.misses += 1;
        }
        asset
    }

    /// Whether the asset is cached. Asking is no use of it, and neither a hit nor a miss.
    #[must_use]
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let hash = self.keys.hash(key);
        self.keys.shard(hash).find(hash, key).is_some()
    }

    /// Takes the asset out of the cache, and returns whether it was there. Its holders keep their bytes.
    ///
    /// A load of the key that is under way still gives its caller an asset, but that one is not cached.
    ///
    /// ```
    /// # let assets = reloc_heap::storage::Assets::new(reloc_heap::Heap::new(1000)?)?;
    /// let grass = assets.load("grass", 600, std::io::repeat(1))?;
    /// assert!(assets.remove("grass") && !assets.contains("grass"));
    /// assert_eq!(grass.read()[0], 1);
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let hash = self.keys.hash(key);
        let removed_key = self.with_lock(|cache| {
            let mut shard = self.keys.shard(hash);
            shard
                .single_flights(hash, key)
                .for_each(|single_flight| single_flight.end(None));
            let (name, entry) = shard.remove(hash, key)?;
            drop(shard);
            cache.ledger.order.remove(SlotIndex::of(entry.block()));
            drop(entry);
            self.common.free_retired(cache.heap);
            cache.note_relief();
            Some(name)
        });
        self.keys.wake_ended(hash);
        removed_key.is_some()
    }
}

/// Memory.
impl<K> Assets<K> {
    /// The call of each frame. See [`SharedHeap::defrag`]. It also evicts what a cut of the
    /// [limit](Self::set_limit) could not, once that is idle, and what
    /// [`evict_unused_later`](Self::evict_unused_later) has left to it.
    pub fn defrag(&self, budget: Budget) -> Report {
        self.with_lock_within(budget, |cache, budget| {
            tick_and_unload(cache, &mut self.unloading.lock(), budget)
        })
    }

    /// Prepares for a load of `layout`: it evicts what that load would, and works towards a free range
    /// within `budget`. See [`SharedHeap::make_room`].
    pub fn make_room(&self, layout: Layout, budget: Budget) -> Report {
        self.with_lock_within(budget, |cache, budget| cache.make_room(layout, budget))
    }

    /// Evicts every asset that nobody holds, as at the end of a level, and returns their number.
    /// It takes time in proportion to the cache; see [`evict_unused_later`](Self::evict_unused_later).
    pub fn evict_unused(&self) -> usize {
        self.with_lock(|cache| {
            let before = cache.ledger.evictions;
            for slot in cache.ledger.order.slots() {
                if cache.ledger.order.is_idle(slot) {
                    cache.evict(slot);
                }
            }
            cache.ledger.has_overflowed = false;
            (cache.ledger.evictions - before) as usize
        })
    }

    /// Has the next ticks evict the assets that nobody holds now, each tick within its budget. It is O(1).
    ///
    /// An asset that is used again before its turn stays, such as one that the next level needs too. The
    /// ticks report [`Status::InProgress`](crate::Status::InProgress) until all have had their turn. A
    /// tick evicts at most one asset for each block or 4 KiB of its budget, and spends at most half of
    /// a time budget on that. The listener's time comes on top.
    ///
    /// ```
    /// use reloc_heap::{Budget, Heap, Status, storage::Assets};
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// for key in 0..1000 {
    ///     assets.load(key, 100, std::io::repeat(1))?;
    /// }
    /// assets.evict_unused_later();
    /// assets.get(&7);
    /// while assets.defrag(Budget::bytes(256 << 10)).status == Status::InProgress {}
    /// assert!(assets.len() == 1 && assets.contains(&7));
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    pub fn evict_unused_later(&self) {
        self.with_lock(|_| {
            self.common.clock.advance();
            *self.unloading.lock() = Some(Unloading::new(self.common.clock.now()));
        });
    }

    /// Packs the assets at once, but for those that are being read. See [`Heap::compact`].
    pub fn compact(&self) -> Report {
        self.with_lock(|cache| cache.compact())
    }

    /// Gives the heap's free pages back to the system, and returns their size. See [`Heap::trim`].
    pub fn trim(&self) -> usize {
        self.with_lock(|cache| {
            (self.keys.shards()).for_each(|mut shard| shard.shrink_to_fit());
            cache.ledger.order.shrink_to_fit();
            self.notices.shrink_to(cache.ledger.order.len());
            self.common.shrink_to_fit();
            cache.heap.trim()
        })
    }

    /// Lowers or raises the bytes that the cache may use, up to what its heap can hold.
    ///
    /// A cut evicts idle assets at once. Held ones stay, and go in a later tick if they are idle by then
    /// and the cache is still over its limit. The ticks also pack the rest and give the pages back.
    ///
    /// ```
    /// use reloc_heap::{Budget, Heap, Status, storage::Assets};
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// for key in 0..16 {
    ///     assets.load(key, 64 << 10, std::io::repeat(1))?;
    /// }
    /// assets.set_limit(256 << 10);
    /// assert_eq!(assets.len(), 4);
    /// while assets.defrag(Budget::bytes(64 << 10)).status == Status::InProgress {}
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    pub fn set_limit(&self, bytes: usize) {
        self.with_lock(|cache| cache.set_limit(bytes));
    }
}

/// Inspection.
impl<K> Assets<K> {
    /// The number of cached assets, held or not.
    #[must_use]
    pub fn len(&self) -> usize {
        self.keys.shards().map(|shard| shard.entries().len()).sum()
    }

    /// Whether no asset is cached.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap's figures. A load that has to evict is no refusal.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.with_lock(|cache| cache.heap.stats())
    }

    /// The cache's own figures. It looks at every asset, so that a hit has no total to keep.
    #[must_use]
    pub fn cache_stats(&self) -> CacheStats {
        self.with_lock(|cache| {
            let mut stats = CacheStats {
                hits: self.common.shared_loads.load(Relaxed),
                evictions: cache.ledger.evictions,
                limit: cache.heap.limit(),
                ..CacheStats::default()
            };
            for shard in self.keys.shards() {
                stats.hits += shard.hits;
                stats.misses += shard.misses;
                for entry in shard.entries() {
                    match Arc::strong_count(entry) {
                        1 => stats.idle_bytes += entry.bytes(),
                        _ => stats.held_bytes += entry.bytes(),
                    }
                }
            }
            stats
        })
    }

    /// Walks the heap's invariants.
    ///
    /// # Errors
    /// Those of [`Heap::check`].
    pub fn check(&self) -> Result<(), CheckError> {
        self.with_lock(|cache| cache.heap.check())
    }

    /// See [`Heap::leak_report`]. After [`evict_unused`](Self::evict_unused), it lists the assets that
    /// are still held.
    #[cfg(feature = "debug")]
    #[must_use]
    pub fn leak_report(&self) -> crate::aids::LeakReport {
        self.with_lock(|cache| cache.heap.leak_report())
    }

    /// Starts to record the cache's heap, as [`Recording::start`] does. `out` is written to under the
    /// cache's lock, and so must not use the cache.
    pub fn start_recording<W: Write + Send + 'static>(&self, out: W) -> Recording<W> {
        let (recording, journal) = Recording::with_journal(out);
        self.with_lock(|cache| cache.heap.replace_journal(Some(journal)));
        recording
    }

    /// Finishes a recording of the cache's heap, also one that was started before the cache was made.
    ///
    /// # Errors
    /// Those of [`Recording::finish`].
    pub fn finish_recording<W: Write + Send + 'static>(
        &self,
        recording: Recording<W>,
    ) -> io::Result<W> {
        self.with_lock(|cache| {
            if recording.has_journal(cache.heap.journal()) {
                cache.heap.replace_journal(None);
            }
        });
        recording.close()
    }
}

/// The lock. Evicted keys leave it in a list, for the listener and their destructors.
impl<K> Assets<K> {
    pub(super) fn with_lock<R>(&self, work: impl FnOnce(&mut LockedCache<'_, '_>) -> R) -> R {
        let mut evicted = self.notices.batch();
        let outcome = self.enter(&mut self.common.heap.locked(), &mut evicted, work);
        self.announce(evicted);
        outcome
    }

    fn with_lock_within(
        &self,
        budget: Budget,
        work: impl FnOnce(&mut LockedCache<'_, '_>, Budget) -> Report,
    ) -> Report {
        let mut evicted = self.notices.batch();
        let report = self.common.heap.within(budget, |heap, budget| {
            self.enter(heap, &mut evicted, |cache| work(cache, budget))
        });
        self.announce(evicted);
        report
    }

    fn enter<R>(
        &self,
        heap: &mut Locked<'_>,
        evicted: &mut NoticeBatch<'_, (K, u64)>,
        work: impl FnOnce(&mut LockedCache<'_, '_>) -> R,
    ) -> R {
        self.common.free_retired(heap);
        let unlink = &mut |hash: KeyHash, entry: &Weak<Entry>| {
            self.keys
                .evict(hash, entry)
                .map(|notice| evicted.push(notice))
                .is_some()
        };
        work(&mut LockedCache {
            heap,
            ledger: self.ledger.lock(),
            common: &self.common,
            unlink,
        })
    }

    fn announce(&self, evicted: NoticeBatch<'_, (K, u64)>) {
        if let Some(Listener { closure, call }) = &self.listener {
            evicted.for_each(|(key, version)| call(&**closure, key, version));
        }
    }
}

impl<K> Host for Assets<K> {
    fn under_lock(&self, work: &mut dyn FnMut(&mut LockedCache<'_, '_>)) {
        self.with_lock(work);
    }
}

impl<K> fmt::Debug for Assets<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Assets")
            .field("heap", &self.common.heap)
            .finish_non_exhaustive()
    }
}

//! Which idle asset goes next.
//!
//! A use touches only its own entry. The queues therefore hold each asset at the rank that it had when
//! it was queued, which is never above its true one, and correct that when it comes to the front. A
//! held asset that comes to the front is set aside until a holder lets go.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::vec::Vec;

use super::clock::Moment;
use super::entry::{Entry, Shelf};
use super::history::History;
use super::keys::KeyHash;

/// The order in which a cache evicts its idle assets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// The asset that was let go longest ago goes first.
    #[default]
    LeastRecentlyUsed,
    /// Assets that are asked for again and again outlast any number that are used once. It learns
    /// from its misses how much room to give to new assets, and remembers the hashes of up to eight
    /// evicted keys for each cached one.
    ScanResistant,
}

/// The slot of an asset's block in the heap's table.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot(u32);

impl Slot {
    pub(super) fn of(handle_bits: u64) -> Self {
        Self(handle_bits as u32)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Queue {
    Recent,
    Proven,
    /// By slot alone.
    Aside,
}

/// The least goes first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// Zero outside the proven queue.
    uses: u8,
    last_use: Moment,
    slot: Slot,
}

struct Record {
    entry: Weak<Entry>,
    hash: KeyHash,
    bytes: usize,
    queue: Queue,
    rank: Rank,
    is_proven: bool,
    /// The asset's use before the one that loaded it, if that is remembered, and else its load.
    earlier_use: Moment,
}

impl Record {
    /// Whether it deserves the place of a proven asset. One use more does not show that if the other's
    /// turn is yet to come, as in a loop over more than the cache holds.
    fn beats(&self, proven: Rank) -> bool {
        let is_overdue = proven.last_use < self.earlier_use;
        self.entry().uses() > proven.uses + u8::from(!is_overdue)
    }

    fn is_idle(&self) -> bool {
        self.entry.strong_count() == 1
    }

    fn entry(&self) -> Arc<Entry> {
        self.entry
            .upgrade()
            .expect("the keys have every entry that has a record")
    }
}

#[derive(Default)]
pub(super) struct Order {
    /// By slot.
    records: Vec<Option<Record>>,
    /// By [`Queue`].
    queues: [BTreeSet<Rank>; 3],
    /// The bytes in each queue.
    bytes: [usize; 3],
    /// Where the round of the assets that were set aside has got to.
    last_checked: Rank,
    /// Only for [`Eviction::ScanResistant`].
    history: Option<History>,
}

impl Order {
    pub(super) fn set_eviction(&mut self, eviction: Eviction, shelf: &Shelf) {
        self.history = (eviction == Eviction::ScanResistant).then(History::default);
        shelf.horizon.store(0, Relaxed);
        for slot in self.slots() {
            self.record_mut(slot).is_proven = false;
            self.requeue(slot);
        }
    }

    pub(super) fn add(&mut self, hash: KeyHash, entry: &Arc<Entry>, limit: usize) {
        let earlier_use =
            (self.history.as_mut()).and_then(|history| history.note_load(hash, entry, limit));
        if self
            .history
            .as_mut()
            .is_some_and(|history| history.take_halving(limit))
        {
            for slot in self.slots() {
                let entry = self.record(slot).entry();
                entry.set_uses(entry.uses() / 2);
                self.requeue(slot);
            }
        }
        self.insert(hash, entry, false, earlier_use.unwrap_or(entry.last_use()));
    }

    /// For an asset that a reload has given another block.
    pub(super) fn follow(&mut self, old: Slot, entry: &Arc<Entry>) {
        let record = self.take(old);
        self.insert(record.hash, entry, record.is_proven, record.earlier_use);
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        self.take(slot);
    }

    /// Has `unlink` take the asset from the keys, and returns whether it did. If not, it is held.
    pub(super) fn evict(
        &mut self,
        slot: Slot,
        unlink: impl FnOnce(KeyHash, &Weak<Entry>) -> bool,
    ) -> bool {
        let record = self.record(slot);
        let (uses, last_use) = {
            let entry = record.entry();
            (entry.uses(), entry.last_use())
        };
        if !unlink(record.hash, &record.entry) {
            self.set_aside(slot);
            return false;
        }
        let (hash, assets) = (self.take(slot).hash, self.len());
        if let Some(history) = &mut self.history {
            history.note_eviction(hash, uses, last_use, assets);
        }
        true
    }

    /// The asset to evict for a load of `incoming` bytes into a cache of `limit`.
    pub(super) fn next_victim(
        &mut self,
        shelf: &Shelf,
        incoming: usize,
        limit: usize,
    ) -> Option<Slot> {
        self.take_back_returned(shelf);
        let Some(target) = self.history.as_ref().map(|it| it.recent_target(limit)) else {
            return self.first_idle(Queue::Recent).map(|rank| rank.slot);
        };
        loop {
            let (oldest, weakest) = (
                self.first_idle(Queue::Recent),
                self.first_idle(Queue::Proven),
            );
            let [recent, proven, aside] = self.bytes;
            let Some(Rank { slot, .. }) =
                oldest.filter(|_| recent + incoming > target || weakest.is_none())
            else {
                return weakest.map(|rank| rank.slot);
            };
            let record = self.record(slot);
            // Room that no asset has earned yet is of more use to the recent ones.
            let has_room =
                record.entry().uses() > 1 && proven + aside + record.bytes + target <= limit;
            let beaten = weakest.filter(|&weakest| record.beats(weakest));
            if !has_room && beaten.is_none() {
                return Some(slot);
            }
            self.record_mut(slot).is_proven = true;
            self.requeue(slot);
            if !has_room {
                return beaten.map(|rank| rank.slot);
            }
        }
    }

    /// Whether there is an idle asset, and all of them together have so many bytes.
    pub(super) fn has_idle(&mut self, bytes: usize) -> bool {
        let (mut found, mut overlooked) = (0, Vec::new());
        let records = self
            .queues
            .iter()
            .flatten()
            .map(|rank| self.record(rank.slot));
        let has_enough = records.filter(|record| record.is_idle()).any(|record| {
            overlooked.extend((record.queue == Queue::Aside).then_some(record.rank.slot));
            found += record.bytes;
            found >= bytes
        });
        overlooked.into_iter().for_each(|slot| self.requeue(slot));
        has_enough
    }

    pub(super) fn is_idle(&self, slot: Slot) -> bool {
        self.get(slot).is_some_and(Record::is_idle)
    }

    pub(super) fn slots(&self) -> Vec<Slot> {
        self.queues.iter().flatten().map(|rank| rank.slot).collect()
    }

    /// The blocks of the idle assets, about in the order of eviction.
    pub(super) fn idle_blocks(&mut self) -> Vec<u64> {
        for slot in self.slots() {
            if self.is_idle(slot) {
                self.requeue(slot);
            }
        }
        let records = self.slots().into_iter().map(|slot| self.record(slot));
        let idle = records.filter(|record| record.is_idle());
        idle.map(|it| it.entry().block().to_bits()).collect()
    }

    /// The block and the last use of an asset that is about to go, though it may be held or just used.
    pub(super) fn front(&self) -> Option<(u64, Moment)> {
        let rank = self.queues.iter().flatten().next()?;
        Some((
            self.record(rank.slot).entry().block().to_bits(),
            rank.last_use,
        ))
    }

    /// How much worse it is to lose a byte of this asset than one of the asset at the front.
    pub(super) fn worth(&self, slot: Slot, oldest: Moment, now: Moment) -> f64 {
        let entry = self.record(slot).entry();
        let since = |moment: Moment| moment.0.saturating_sub(oldest.0) as f64;
        let youth = since(entry.last_use()) / since(now).max(1.0);
        let uses = self.history.as_ref().map_or(1, |_| entry.uses().max(1));
        f64::from(uses) * (1.0 + 16.0 * youth * youth)
    }

    pub(super) fn shrink_to_fit(&mut self) {
        let last = self.records.iter().rposition(Option::is_some);
        self.records.truncate(last.map_or(0, |last| last + 1));
        self.records.shrink_to_fit();
    }
}

/// The queues.
impl Order {
    fn len(&self) -> usize {
        self.queues.iter().map(BTreeSet::len).sum()
    }

    fn first_idle(&mut self, queue: Queue) -> Option<Rank> {
        loop {
            let rank = *self.queues[queue as usize].first()?;
            if !self.record(rank.slot).is_idle() {
                self.set_aside(rank.slot);
            } else if self.true_rank(rank.slot) != rank {
                self.requeue(rank.slot);
            } else {
                return Some(rank);
            }
        }
    }

    fn take_back_returned(&mut self, shelf: &Shelf) {
        let returned = core::mem::take(&mut *shelf.returned.lock());
        for slot in returned.iter().map(|block| Slot::of(block.to_bits())) {
            if self.get(slot).is_some() {
                self.requeue(slot);
            }
        }
        // A holder that let go just as its asset was set aside told nobody, so one is checked each time.
        let aside = &self.queues[Queue::Aside as usize];
        let next = aside
            .range(self.last_checked..)
            .find(|&&rank| rank != self.last_checked);
        if let Some(&rank) = next.or(aside.first()) {
            self.last_checked = rank;
            if self.is_idle(rank.slot) {
                self.requeue(rank.slot);
            }
        }
    }

    fn true_rank(&self, slot: Slot) -> Rank {
        let record = self.record(slot);
        let entry = record.entry();
        Rank {
            uses: if record.is_proven { entry.uses() } else { 0 },
            last_use: entry.last_use(),
            slot,
        }
    }

    fn requeue(&mut self, slot: Slot) {
        let is_proven = self.record(slot).is_proven;
        let queue = if is_proven {
            Queue::Proven
        } else {
            Queue::Recent
        };
        self.dequeue(slot);
        self.enqueue(queue, self.true_rank(slot));
    }

    fn set_aside(&mut self, slot: Slot) {
        self.record(slot).entry().set_aside();
        self.dequeue(slot);
        self.enqueue(
            Queue::Aside,
            Rank {
                slot,
                ..Rank::default()
            },
        );
    }

    fn enqueue(&mut self, queue: Queue, rank: Rank) {
        let record = self.record_mut(rank.slot);
        (record.queue, record.rank) = (queue, rank);
        self.bytes[queue as usize] += self.record(rank.slot).bytes;
        self.queues[queue as usize].insert(rank);
    }

    fn dequeue(&mut self, slot: Slot) {
        let &Record {
            queue, rank, bytes, ..
        } = self.record(slot);
        self.bytes[queue as usize] -= bytes;
        self.queues[queue as usize].remove(&rank);
    }

    fn insert(&mut self, hash: KeyHash, entry: &Arc<Entry>, is_proven: bool, earlier_use: Moment) {
        let slot = Slot::of(entry.block().to_bits());
        let (index, queue) = (
            slot.0 as usize,
            if is_proven {
                Queue::Proven
            } else {
                Queue::Recent
            },
        );
        self.records
            .resize_with(self.records.len().max(index + 1), || None);
        self.records[index] = Some(Record {
            entry: Arc::downgrade(entry),
            hash,
            bytes: entry.bytes(),
            queue,
            rank: Rank::default(),
            is_proven,
            earlier_use,
        });
        self.enqueue(queue, self.true_rank(slot));
    }

    fn take(&mut self, slot: Slot) -> Record {
        self.dequeue(slot);
        self.records[slot.0 as usize]
            .take()
            .expect("the slot has an asset")
    }

    fn get(&self, slot: Slot) -> Option<&Record> {
        self.records.get(slot.0 as usize)?.as_ref()
    }

    fn record(&self, slot: Slot) -> &Record {
        self.get(slot).expect("the slot has an asset")
    }

    fn record_mut(&mut self, slot: Slot) -> &mut Record {
        self.records[slot.0 as usize]
            .as_mut()
            .expect("the slot has an asset")
    }
}

//! Which idle asset goes next: LRU, or a [scan-resistant order](super::history), both with lazy
//! promotion.
//!
//! A use touches only its own entry. The queues therefore hold each asset at the rank that it had when
//! it was queued, which is never above its true one, and correct that when it comes to the front. A
//! held asset that comes to the front is set aside until a holder lets go.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::clock::Moment;
use super::entry::{Common, Entry};
use super::history::History;
use super::keys::KeyHash;
use super::queues::Queues;
use crate::error::Error;
use crate::handle::Handle;
use crate::memory::{Arc, Weak};
use crate::space::SlotIndex;

/// The searches for one load's victims move at most this many assets to their true places, and each at
/// least this many. If more were used since, a search settles for the best of those.
const CORRECTIONS_PER_LOAD: usize = 1024;
const CORRECTIONS_PER_VICTIM: usize = 16;
/// A step of [`Order::tidy`] moves this many.
const CORRECTIONS_PER_STEP: usize = 4;
/// A count of the idle assets first looks at this many slots.
const SAMPLED: usize = 1024;
/// A load halves the uses of the assets in this many slots.
const HALVED_PER_LOAD: usize = 1024;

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
    slot: SlotIndex,
}

struct Record {
    entry: Weak<Entry>,
    hash: KeyHash,
    bytes: usize,
    queue: Queue,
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

    /// Where it belongs unless it is set aside.
    fn home(&self) -> Queue {
        match self.is_proven {
            true => Queue::Proven,
            false => Queue::Recent,
        }
    }

    fn true_rank(&self, slot: SlotIndex) -> Rank {
        let entry = self.entry();
        Rank {
            uses: if self.is_proven { entry.uses() } else { 0 },
            last_use: entry.last_use(),
            slot,
        }
    }

    fn entry(&self) -> Arc<Entry> {
        self.entry
            .upgrade()
            .expect("the keys have every entry that has a record")
    }
}

#[derive(Default)]
pub(super) struct Order {
    /// By [`Queue`].
    queues: Queues<Rank, Record, 3>,
    /// The bytes in each queue.
    bytes: [usize; 3],
    assets_aside: usize,
    /// Where the round of the assets that were set aside has got to.
    next_checked: Option<Rank>,
    /// The corrections since the last load.
    corrected: usize,
    /// The slots whose assets have yet to have their uses halved.
    to_halve: Range<u32>,
    /// Only for [`Eviction::ScanResistant`].
    history: Option<History>,
}

impl Order {
    pub(super) fn set_eviction(&mut self, eviction: Eviction, common: &Common) {
        self.history = match eviction {
            Eviction::LeastRecentlyUsed => None,
            Eviction::ScanResistant => Some(History::default()),
        };
        common.horizon.store(0, Relaxed);
        for slot in self.slots() {
            if self.queues.get(slot.0).is_some() {
                self.set_proven(slot, false);
            }
        }
    }

    /// Prepares for [`add`](Self::add) or [`follow`](Self::follow), with a block in this slot.
    pub(super) fn reserve(&mut self, slot: SlotIndex) -> Result<(), Error> {
        self.queues.reserve(slot.0)
    }

    pub(super) fn add(&mut self, hash: KeyHash, entry: &Arc<Entry>, limit: usize) {
        let earlier_use =
            (self.history.as_mut()).and_then(|history| history.note_load(hash, entry, limit));
        if self
            .history
            .as_mut()
            .is_some_and(|history| history.take_halving(limit))
        {
            self.to_halve = self.queues.slots();
        }
        self.corrected = 0;
        self.halve_some();
        self.insert(hash, entry, false, earlier_use.unwrap_or(entry.last_use()));
    }

    /// For an asset that a reload has given another block.
    pub(super) fn follow(&mut self, old: SlotIndex, entry: &Arc<Entry>) {
        let record = self.take(old);
        self.insert(record.hash, entry, record.is_proven, record.earlier_use);
    }

    pub(super) fn remove(&mut self, slot: SlotIndex) {
        self.take(slot);
    }

    /// Has `unlink` take the asset from the keys, and returns whether it did. If not, it is held.
    pub(super) fn evict(
        &mut self,
        slot: SlotIndex,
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
        common: &Common,
        incoming: usize,
        limit: usize,
    ) -> Option<SlotIndex> {
        let allowed = CORRECTIONS_PER_LOAD
            .saturating_sub(self.corrected)
            .max(CORRECTIONS_PER_VICTIM);
        let mut left = allowed;
        self.take_back_returned(common, allowed);
        let victim = self.pick_victim(incoming, limit, &mut left).or_else(|| {
            self.take_back_returned(common, usize::MAX);
            self.pick_victim(incoming, limit, &mut left)
        });
        self.corrected += allowed - left;
        victim
    }

    /// Does a little of the work that [`next_victim`](Self::next_victim) would. Returns whether none is left.
    pub(super) fn tidy(&mut self, common: &Common) -> bool {
        let is_tidy = |order: &mut Self, queue| {
            (0..CORRECTIONS_PER_STEP).any(|_| order.correct_front(queue).is_none())
        };
        self.take_back_returned(common, CORRECTIONS_PER_STEP)
            && is_tidy(self, Queue::Recent)
            && is_tidy(self, Queue::Proven)
    }

    fn pick_victim(
        &mut self,
        incoming: usize,
        limit: usize,
        corrections: &mut usize,
    ) -> Option<SlotIndex> {
        let Some(target) = self.history.as_ref().map(|it| it.recent_target(limit)) else {
            return self
                .first_idle(Queue::Recent, corrections)
                .map(|rank| rank.slot);
        };
        loop {
            let (oldest, weakest) = (
                self.first_idle(Queue::Recent, corrections),
                self.first_idle(Queue::Proven, corrections),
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
            if beaten.is_none() && (!has_room || *corrections == 0) {
                return Some(slot);
            }
            self.set_proven(slot, true);
            if !has_room || *corrections == 0 {
                return beaten.map(|rank| rank.slot);
            }
            *corrections -= 1;
        }
    }

    /// Whether there is an idle asset, and all of them together have so many bytes.
    pub(super) fn has_idle(&mut self, common: &Common, bytes: usize) -> bool {
        self.take_back_returned(common, usize::MAX);
        let [recent, proven, _] = self.bytes;
        bytes <= recent + proven && self.count_idle(bytes).is_some_and(|found| found >= bytes)
    }

    /// The bytes of the idle assets. It stops counting at `enough`.
    pub(super) fn idle_bytes(&mut self, common: &Common, enough: usize) -> usize {
        self.take_back_returned(common, usize::MAX);
        self.count_idle(enough).unwrap_or(0)
    }

    pub(super) fn is_idle(&self, slot: SlotIndex) -> bool {
        self.queues.get(slot.0).is_some_and(Record::is_idle)
    }

    pub(super) fn len(&self) -> usize {
        self.queues.len()
    }

    /// The last use of an asset that is idle.
    pub(super) fn idle_since(&self, slot: SlotIndex) -> Option<Moment> {
        let record = self.queues.get(slot.0).filter(|record| record.is_idle())?;
        Some(record.entry().last_use())
    }

    /// The slots of all assets, among some that have none.
    pub(super) fn slots(&self) -> impl Iterator<Item = SlotIndex> + use<> {
        self.slots_from(0)
    }

    pub(super) fn slots_from(&self, first: usize) -> impl Iterator<Item = SlotIndex> + use<> {
        self.queues.slots().skip(first).map(SlotIndex)
    }

    /// The block and the last use of the assets that are about to go, though they may be held or just used.
    pub(super) fn front(&self) -> impl Iterator<Item = (Handle<[u8]>, Moment)> {
        (self.queues.iter()).map(|(rank, record)| (record.entry().block(), rank.last_use))
    }

    /// How much worse it is to lose a byte of this asset than one of the asset at the front.
    pub(super) fn worth(&self, slot: SlotIndex, now: Moment) -> f64 {
        let (entry, oldest) = (
            self.record(slot).entry(),
            self.queues.iter().next().map_or(now, |(it, _)| it.last_use),
        );
        let since = |moment: Moment| moment.0.saturating_sub(oldest.0) as f64;
        let youth = since(entry.last_use()) / since(now).max(1.0);
        let uses = self.history.as_ref().map_or(1, |_| entry.uses().max(1));
        f64::from(uses) * (1.0 + 16.0 * youth * youth)
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.queues.shrink_to_fit();
    }
}

/// The queues.
impl Order {
    fn halve_some(&mut self) {
        for _ in 0..HALVED_PER_LOAD {
            let Some(slot) = self.to_halve.next() else {
                return;
            };
            if let Some(entry) = self.queues.get(slot).map(Record::entry) {
                entry.set_uses(entry.uses() / 2);
                self.requeue(SlotIndex(slot));
            }
        }
    }

    /// It is `None` if no asset is idle. It sets aside the held ones that it meets, so that the next count
    /// does not.
    fn count_idle(&mut self, enough: usize) -> Option<usize> {
        // The front may be a long run of held assets, so a sample of all slots comes first.
        let slots = self.queues.slots();
        let sample = slots
            .clone()
            .step_by(slots.len().div_ceil(SAMPLED).max(1))
            .map(SlotIndex);
        let mut sums = sample
            .filter(|&slot| self.is_idle(slot))
            .scan(0, |sum, slot| {
                *sum += self.record(slot).bytes;
                Some(*sum)
            });
        if let Some(found) = sums.find(|&sum| sum >= enough) {
            return Some(found);
        }
        let mut found = None;
        for queue in [Queue::Recent, Queue::Proven] {
            let mut next = self.queues.first(queue as usize);
            while let Some(Rank { slot, .. }) = next.filter(|_| found < Some(enough)) {
                next = self.queues.after(slot.0);
                match self.is_idle(slot) {
                    true => found = Some(found.unwrap_or(0) + self.record(slot).bytes),
                    false => self.set_aside(slot),
                }
            }
        }
        found
    }

    fn first_idle(&mut self, queue: Queue, corrections: &mut usize) -> Option<Rank> {
        let mut best = None::<Rank>;
        while let Some(slot) = self.correct_front(queue) {
            *corrections = corrections.saturating_sub(1);
            // Behind a long run of held assets, one that lies anywhere else may be idle.
            let elsewhere = SlotIndex(slot.0.wrapping_mul(0x9E37_79B9) % self.queues.slots().end);
            for slot in [slot]
                .into_iter()
                .chain((*corrections == 0).then_some(elsewhere))
            {
                if let Some(record) = self
                    .queues
                    .get(slot.0)
                    .filter(|it| it.queue == queue && it.is_idle())
                {
                    let rank = record.true_rank(slot);
                    best = Some(best.map_or(rank, |best| best.min(rank)));
                }
            }
            if *corrections == 0 && best.is_some() {
                return best;
            }
        }
        self.queues.first(queue as usize)
    }

    /// Moves the first asset of a queue to where it belongs, and returns it, unless it is there already.
    fn correct_front(&mut self, queue: Queue) -> Option<SlotIndex> {
        let rank = self.queues.first(queue as usize)?;
        let record = self.record(rank.slot);
        if !record.is_idle() {
            self.set_aside(rank.slot);
        } else if record.true_rank(rank.slot) != rank {
            self.requeue(rank.slot);
        } else {
            return None;
        }
        Some(rank.slot)
    }

    /// Returns whether `most` were all.
    fn take_back_returned(&mut self, common: &Common, most: usize) -> bool {
        let returned = core::iter::from_fn(|| common.returned.lock().pop()).take(most);
        let mut count = 0;
        for slot in returned.map(SlotIndex::of) {
            count += 1;
            if self.queues.get(slot.0).is_some() {
                self.requeue(slot);
            }
        }
        // A holder that let go just as its asset was set aside told nobody, so one is checked each time.
        let next = self.next_checked.map(|rank| rank.slot);
        let first = || Some(self.queues.first(Queue::Aside as usize)?.slot);
        if let Some(slot) = next.or_else(first) {
            self.next_checked = self.queues.after(slot.0);
            if self.is_idle(slot) {
                self.requeue(slot);
            }
        }
        count < most
    }

    fn requeue(&mut self, slot: SlotIndex) {
        self.set_proven(slot, self.record(slot).is_proven);
    }

    fn set_proven(&mut self, slot: SlotIndex, is_proven: bool) {
        let mut record = self.take(slot);
        record.is_proven = is_proven;
        self.enqueue(record.home(), record.true_rank(slot), record);
    }

    fn set_aside(&mut self, slot: SlotIndex) {
        let record = self.take(slot);
        let entry = record.entry();
        let rank = Rank {
            slot,
            ..Rank::default()
        };
        self.enqueue(Queue::Aside, rank, record);
        // If the system refuses, the round finds the asset.
        _ = entry.common.returned.lock().try_reserve(self.assets_aside);
        entry.set_aside();
    }

    fn insert(&mut self, hash: KeyHash, entry: &Arc<Entry>, is_proven: bool, earlier_use: Moment) {
        let slot = SlotIndex::of(entry.block());
        let record = Record {
            entry: Arc::downgrade(entry),
            hash,
            bytes: entry.bytes(),
            queue: Queue::Recent,
            is_proven,
            earlier_use,
        };
        self.enqueue(record.home(), record.true_rank(slot), record);
    }

    fn enqueue(&mut self, queue: Queue, rank: Rank, record: Record) {
        self.bytes[queue as usize] += record.bytes;
        self.assets_aside += usize::from(queue == Queue::Aside);
        (self.queues).insert(
            rank.slot.0,
            queue as usize,
            rank,
            Record { queue, ..record },
        );
    }

    fn take(&mut self, slot: SlotIndex) -> Record {
        if self.next_checked.is_some_and(|rank| rank.slot == slot) {
            self.next_checked = self.queues.after(slot.0);
        }
        let record = self.queues.remove(slot.0);
        self.bytes[record.queue as usize] -= record.bytes;
        self.assets_aside -= usize::from(record.queue == Queue::Aside);
        record
    }

    fn record(&self, slot: SlotIndex) -> &Record {
        self.queues.get(slot.0).expect("the slot has an asset")
    }
}

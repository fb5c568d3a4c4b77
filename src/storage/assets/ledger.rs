//! Which assets are cached, how many hold each, and which was let go longest ago.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotmap::SlotMap;

use super::block::Block;

slotmap::new_key_type! {
    pub(super) struct AssetId;
}

/// Counts the times that an asset was let go.
type Moment = u64;

struct Entry {
    block: Arc<Block>,
    holders: usize,
    /// Means something only while there is no holder.
    idle_since: Moment,
}

/// A block that leaves is returned, to be dropped after the ledger's lock is released.
#[derive(Default)]
pub(super) struct Ledger {
    entries: SlotMap<AssetId, Entry>,
    idle: BTreeMap<Moment, AssetId>,
    idle_bytes: usize,
    now: Moment,
}

impl Ledger {
    /// The new asset has one holder.
    pub(super) fn add(&mut self, block: Block) -> AssetId {
        self.entries.insert(Entry {
            block: Arc::new(block),
            holders: 1,
            idle_since: 0,
        })
    }

    /// Returns whether the asset is still cached.
    pub(super) fn hold(&mut self, id: AssetId) -> bool {
        let Some(entry) = self.entries.get_mut(id) else {
            return false;
        };
        if entry.holders == 0 {
            self.idle.remove(&entry.idle_since);
            self.idle_bytes -= entry.block.bytes;
        }
        entry.holders += 1;
        true
    }

    pub(super) fn let_go(&mut self, id: AssetId) {
        let entry = &mut self.entries[id];
        entry.holders -= 1;
        if entry.holders == 0 {
            self.now += 1;
            entry.idle_since = self.now;
            self.idle.insert(self.now, id);
            self.idle_bytes += entry.block.bytes;
        }
    }

    pub(super) fn contains(&self, id: AssetId) -> bool {
        self.entries.contains_key(id)
    }

    /// For an asset that is held.
    pub(super) fn block(&self, id: AssetId) -> &Arc<Block> {
        &self.entries[id].block
    }

    /// For an asset that is held.
    #[must_use]
    pub(super) fn replace(&mut self, id: AssetId, block: Block) -> Arc<Block> {
        std::mem::replace(&mut self.entries[id].block, Arc::new(block))
    }

    /// What evicting every asset that nobody holds would free.
    pub(super) fn idle_bytes(&self) -> usize {
        self.idle_bytes
    }

    pub(super) fn evict_oldest(&mut self) -> Option<(AssetId, Arc<Block>)> {
        let (_, id) = self.idle.pop_first()?;
        let block = self.entries.remove(id)?.block;
        self.idle_bytes -= block.bytes;
        Some((id, block))
    }
}

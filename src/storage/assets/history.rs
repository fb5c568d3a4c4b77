//! What the scan-resistant order learns from the requests. It admits by frequency as W-TinyLFU does,
//! and sizes its window from ghost entries as ARC does.
//!
//! That order has two parts. New assets wait in the *recent* part, by age. On leaving it, one joins
//! the *proven* part only if it has had more uses than the weakest asset there. So uses must be
//! remembered across evictions, and must fade. The recent part grows with every miss that an order by
//! age would have avoided, and shrinks with every hit that such an order would have missed.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::clock::Moment;
use super::entry::{Common, Entry};
use super::keys::KeyHash;

/// The recent part's least and greatest share of the cache, in percent.
const LEAST_RECENT: usize = 4;
const MOST_RECENT: usize = 80;
/// It changes by this many times the bytes of the hit or the miss.
const LEARNING_RATE: usize = 4;
/// The time is noted each time that an order by age would have loaded a tenth of the cache. The horizon
/// is this many such marks back, since that order also spends room on the assets that are hit.
const MARKS_TO_HORIZON: usize = 7;
/// Uses halve when this many times the cache has been loaded again. A scan does not count.
const TURNOVERS_PER_HALVING: u64 = 4;
/// Evicted assets are remembered in two generations, each of this many times the cached ones.
const GHOSTS_PER_ASSET: usize = 4;
const LEAST_GHOSTS: usize = 256;

/// What is left of an evicted asset.
struct Ghost {
    last_use: Moment,
    halvings: u32,
    uses: u8,
}

#[derive(Default)]
pub(super) struct History {
    /// The newer generation first.
    ghosts: [HashMap<KeyHash, Ghost, FixedState>; 2],
    recent_target: usize,
    /// The newest first. One that has not been made yet is the start of time.
    marks: [Moment; MARKS_TO_HORIZON + 1],
    bytes_since_mark: usize,
    bytes_loaded_again: u64,
    halvings: u32,
}

impl History {
    /// The bytes that the recent part should have.
    pub(super) fn recent_target(&self, limit: usize) -> usize {
        (self.recent_target).clamp(limit / 100 * LEAST_RECENT, limit / 100 * MOST_RECENT)
    }

    /// Gives a new entry the uses that its key had, and returns the last of them.
    pub(super) fn note_load(
        &mut self,
        hash: KeyHash,
        entry: &Entry,
        limit: usize,
    ) -> Option<Moment> {
        let (common, bytes) = (&*entry.common, entry.bytes());
        let ghost = (self.ghosts.iter_mut()).find_map(|ghosts| ghosts.remove(&hash));
        let mut bytes_lost = 0;
        if let Some(ghost) = &ghost {
            let halvings = self.halvings.wrapping_sub(ghost.halvings);
            entry.set_uses(ghost.uses.unbounded_shr(halvings) + 1);
            self.bytes_loaded_again += bytes as u64;
            if ghost.last_use.0 >= common.horizon.load(Relaxed) {
                bytes_lost = bytes;
            }
        }
        let bytes_saved = common.bytes_saved.swap(0, Relaxed);
        self.recent_target = (self.recent_target(limit))
            .saturating_add(bytes_lost.saturating_mul(LEARNING_RATE))
            .saturating_sub(bytes_saved.saturating_mul(LEARNING_RATE));
        self.mark_time(common, bytes + bytes_saved, limit);
        ghost.map(|ghost| ghost.last_use)
    }

    /// Whether all uses are now to be halved.
    pub(super) fn take_halving(&mut self, limit: usize) -> bool {
        let is_due = self.bytes_loaded_again > TURNOVERS_PER_HALVING * limit as u64;
        if is_due {
            (self.bytes_loaded_again, self.halvings) = (0, self.halvings.wrapping_add(1));
        }
        is_due
    }

    pub(super) fn note_eviction(
        &mut self,
        hash: KeyHash,
        uses: u8,
        last_use: Moment,
        assets: usize,
    ) {
        if self.ghosts[0].len() >= LEAST_GHOSTS.max(GHOSTS_PER_ASSET * assets) {
            self.ghosts.swap(0, 1);
            self.ghosts[0].clear();
        }
        let ghost = Ghost {
            last_use,
            halvings: self.halvings,
            uses,
        };
        // If the system refuses, the key only counts as new when it comes back.
        if self.ghosts[0].try_reserve(1).is_ok() {
            self.ghosts[0].insert(hash, ghost);
        }
    }

    fn mark_time(&mut self, common: &Common, bytes: usize, limit: usize) {
        let bytes_per_mark = (limit / 10).max(1);
        self.bytes_since_mark += bytes;
        for _ in 0..(self.bytes_since_mark / bytes_per_mark).min(MARKS_TO_HORIZON + 1) {
            self.marks.rotate_right(1);
            self.marks[0] = common.clock.now();
            common
                .horizon
                .store(self.marks[MARKS_TO_HORIZON].0, Relaxed);
        }
        self.bytes_since_mark %= bytes_per_mark;
    }
}

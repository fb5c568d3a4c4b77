//! Idle assets make way when the system refuses memory.

#![forbid(unsafe_code)]

use core::hint::black_box;

use super::locked::LockedCache;
use super::staging::Host;
use crate::defrag::Budget;
use crate::error::Error;
use crate::fallible::try_vec;

/// One call's answer to the refusals that it meets. Each round evicts twice as much as the last, since
/// nobody can tell how much the system wants back.
pub(super) struct Pressure {
    /// What the call adds to the heap. It is zero if the call needs only records.
    growth: usize,
    evicted_bytes: usize,
    has_packed: bool,
}

impl Pressure {
    pub(super) fn new(growth: usize) -> Self {
        Self {
            growth,
            evicted_bytes: 0,
            has_packed: false,
        }
    }

    /// Returns `error`, unless the call is now worth another try.
    #[cold]
    pub(super) fn relieve(&mut self, host: &dyn Host, error: Error) -> Result<(), Error> {
        let mut has_helped = false;
        if let Error::SystemMemory { .. } = error {
            host.under_lock(&mut |cache| has_helped = self.make_way(cache));
        }
        has_helped.then_some(()).ok_or(error)
    }

    fn make_way(&mut self, cache: &mut LockedCache<'_, '_>) -> bool {
        let is_first_round = self.evicted_bytes == 0;
        if is_first_round && self.is_hopeless(cache) {
            return false;
        }
        let (used, has_overflowed) = (cache.heap.used_bytes(), cache.ledger.has_overflowed);
        let wanted = self.growth.max(self.evicted_bytes).max(1);
        let freed = |cache: &LockedCache<'_, '_>| used.saturating_sub(cache.heap.used_bytes());
        let has_evicted = cache.evict_while(self.growth, |cache| freed(cache) < wanted);
        // The assets did fit the limit.
        cache.ledger.has_overflowed = has_overflowed;
        self.evicted_bytes = self.evicted_bytes.saturating_add(freed(cache).max(1));

        if !has_evicted {
            // Held assets may keep the freed bytes apart.
            let may_move = cache.ledger.alloc_budget == Budget::UNLIMITED;
            if is_first_round || self.has_packed || !may_move {
                return false;
            }
            self.has_packed = true;
            cache.heap.compact();
        }
        if !is_first_round {
            // What was refused may lie outside the heap.
            cache.heap.trim();
        }
        true
    }

    /// Whether the system also refuses the part that evicting could not give.
    fn is_hopeless(&self, cache: &mut LockedCache<'_, '_>) -> bool {
        let rest =
            (self.growth).saturating_sub(cache.ledger.order.idle_bytes(cache.common, self.growth));
        rest > 0 && {
            let stats = cache.heap.stats();
            let in_holes = stats.footprint_bytes.saturating_sub(stats.used_bytes);
            black_box(try_vec::<u8>(rest.saturating_sub(in_holes))).is_err()
        }
    }
}

/// Runs `attempt`, which needs memory only for records, until the system grants that or no idle asset
/// is left.
pub(super) fn making_way<T>(
    host: &dyn Host,
    mut attempt: impl FnMut() -> Result<T, Error>,
) -> Result<T, Error> {
    let mut pressure = Pressure::new(0);
    loop {
        match attempt() {
            Err(error) => pressure.relieve(host, error)?,
            done => return done,
        }
    }
}

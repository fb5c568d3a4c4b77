//! A ledger of an allocator's blocks, kept outside their bytes, and the checks made against it.
//!
//! Nothing here holds a pointer, but [`Records`] relies on these invariants:
//! - Each method is given the records of the backing that owns these checks.
//! - The ledger expects only bytes of that region that are in no live block and were written.
//! - The red zones of a live block lie in the region and were written when it was handed out.

mod expected;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::alloc::Layout;
use core::ops::Range;
use core::panic::Location;

use bytemuck::Pod;

use self::expected::ExpectedBytes;
use crate::aids::{Aids, Corruption, Damage, FREED_BYTE, Leak, LeakReport, Timing};
use crate::check::CheckError;
use crate::clock::Instant;
use crate::error::Error;
use crate::fixed::backing::{Address, Records};
use crate::fixed::lock::Lock;
use crate::memory::{GuardedBlock, try_box};

/// The guard after a block, and the least before it.
const GUARD_LEN: usize = 16;

pub(in crate::fixed) struct BackingChecks {
    aids: Aids,
    /// Damage waits for [`unlock_and_report`](Self::unlock_and_report), and the call that found it ends
    /// with sound records. Otherwise it is a panic at once.
    holds_reports: bool,
    /// Locked because the two ends of a ring reach it from two threads.
    ledger: Box<Lock<BlockLedger>>,
}

impl Clone for BackingChecks {
    fn clone(&self) -> Self {
        let ledger = Box::new(Lock::new(self.ledger.lock().clone()));
        Self { ledger, ..*self }
    }
}

#[derive(Clone, Default)]
struct BlockLedger {
    /// Keyed by the address that the holder sees.
    live: BTreeMap<Address, CheckedBlock>,
    /// Blocks that were freed and whose start has not been used again.
    freed: BTreeMap<Address, CheckedBlock>,
    expected: ExpectedBytes,
    /// The first damage that was found while reports are held.
    held: Option<Corruption>,
    timing: Timing,
}

#[derive(Clone)]
struct CheckedBlock {
    range: GuardedBlock,
    type_name: &'static str,
    allocated_at: &'static Location<'static>,
}

impl BackingChecks {
    /// `None` if no aid that applies here is on.
    pub(in crate::fixed) fn new(aids: Aids, holds_reports: bool) -> Option<Self> {
        (aids.scramble(false) != Aids::NONE).then(|| Self {
            aids,
            holds_reports,
            ledger: Box::default(),
        })
    }

    /// For a heap's `build`, which does not abort when the system refuses memory.
    pub(in crate::fixed) fn try_filling() -> Result<Self, Error> {
        Ok(Self {
            aids: Aids::NONE.fill(true),
            holds_reports: true,
            ledger: try_box(Lock::default())?,
        })
    }

    fn front_guard(&self, layout: Layout) -> usize {
        usize::from(self.aids.guards) * GUARD_LEN.max(layout.align())
    }

    pub(in crate::fixed) fn guarded(&self, layout: Layout) -> Option<Layout> {
        // Without guards an empty block still takes a byte, so that its address names it alone.
        let back = match self.aids.guards {
            true => GUARD_LEN,
            false => usize::from(layout.size() == 0),
        };
        let size = layout.size().checked_add(self.front_guard(layout) + back)?;
        Layout::from_size_align(size, layout.align()).ok()
    }

    /// `place` returns the start of free bytes that hold the layout it is given, and takes them.
    #[cold]
    #[track_caller]
    pub(in crate::fixed) fn hand_out(
        &self,
        records: Records<'_>,
        layout: Layout,
        type_name: &'static str,
        place: impl FnOnce(Layout) -> Option<Address>,
    ) -> Option<Address> {
        let guarded = self.guarded(layout)?;
        let began = self.aids.timing.then(Instant::now);
        let placed = place(guarded);
        if let Some(took) = began.map(|began| began.elapsed()) {
            self.ledger.lock().timing.add(took);
        }
        let whole = placed?..placed? + guarded.size();
        let start = whole.start + self.front_guard(layout);
        let range = GuardedBlock {
            whole: whole.clone(),
            contents: start..start + layout.size(),
        };
        self.or_report(self.check_free(records, whole.clone()));
        records.marks().mark_block(&range, self.aids);

        let ledger = &mut *self.ledger.lock();
        ledger.expected.forget(whole.clone());
        (ledger.freed.extract_if(whole.clone(), |_, _| true)).for_each(drop);
        let block = CheckedBlock {
            range,
            type_name,
            allocated_at: Location::caller(),
        };
        ledger.live.insert(start, block);
        Some(start)
    }

    /// The size that the live block at `address` was asked with. It is damage if there is none.
    pub(in crate::fixed) fn size_of(&self, address: Address) -> Option<usize> {
        let found = self.ledger.lock().find(address);
        Some(self.or_report(found)?.range.contents.len())
    }

    /// The live block at `address` with its guards.
    #[cold]
    pub(in crate::fixed) fn extent_of(&self, address: Address) -> Option<Range<Address>> {
        Some(self.ledger.lock().live.get(&address)?.range.whole.clone())
    }

    /// If a block is live at `address`, its holder is done with it.
    #[cold]
    pub(in crate::fixed) fn take_back(
        &self,
        records: Records<'_>,
        address: Address,
    ) -> Option<Address> {
        let found = self.ledger.lock().find(address);
        let block = self.or_report(found)?;
        self.or_report(self.check_guards(records, &block))?;

        let ledger = &mut *self.ledger.lock();
        let whole = block.range.whole.clone();
        if self.aids.fill {
            records.marks().mark_freed(whole.clone());
            ledger.expected.expect_fill(whole.clone(), FREED_BYTE);
        }
        ledger.live.remove(&address);
        ledger.freed.insert(address, block);
        Some(whole.start)
    }

    /// The holders of the blocks in `range` are done with them.
    #[cold]
    pub(in crate::fixed) fn take_back_all(&self, records: Records<'_>, range: Range<Address>) {
        let first = || Some(*self.ledger.lock().live.range(range.clone()).next()?.0);
        while (first().and_then(|address| self.take_back(records, address))).is_some() {}
    }

    /// Notes that the allocator is about to write `record` at `at`.
    #[cold]
    pub(in crate::fixed) fn note_record<T: Pod>(
        &self,
        records: Records<'_>,
        at: Address,
        record: T,
    ) {
        if self.aids.fill {
            self.or_report(self.check_free(records, at..at + size_of::<T>()));
            (self.ledger.lock().expected).expect_record(at, bytemuck::bytes_of(&record));
        }
    }

    /// The record that the allocator wrote at `at`, even if `found` there has since been damaged.
    #[cold]
    pub(in crate::fixed) fn vouch_for<T: Pod>(
        &self,
        records: Records<'_>,
        at: Address,
        mut found: T,
    ) -> T {
        let range = at..at + size_of::<T>();
        if self
            .or_report(self.check_free(records, range.clone()))
            .is_none()
        {
            for (run, byte) in self.ledger.lock().expected.runs_in(range) {
                bytemuck::bytes_of_mut(&mut found)[run.start - at..run.end - at].fill(byte);
            }
        }
        found
    }

    /// Drops the guard of the allocator, which a panic hook may use, and then panics with any damage.
    #[cold]
    pub(in crate::fixed) fn unlock_and_report<G>(&self, guard: G) {
        let held = self.ledger.lock().held.take();
        drop(guard);
        if let Some(damage) = held {
            panic!("{damage}");
        }
    }

    /// Called with the ledger unlocked, since a panic hook may ask for a report.
    fn or_report<T>(&self, outcome: Result<T, Corruption>) -> Option<T> {
        let report = |damage| match self.holds_reports {
            true => _ = self.ledger.lock().held.get_or_insert(damage),
            false => panic!("{damage}"),
        };
        outcome.map_err(report).ok()
    }

    pub(in crate::fixed) fn check(
        &self,
        records: Records<'_>,
        all: Range<Address>,
    ) -> Result<(), CheckError> {
        for block in self.ledger.lock().live.values() {
            self.check_guards(records, block)?;
        }
        Ok(self.check_free(records, all)?)
    }

    pub(in crate::fixed) fn leaks(&self) -> LeakReport {
        LeakReport::grouping(self.ledger.lock().live.values().map(|block| Leak {
            type_name: block.type_name,
            allocated_at: Some(block.allocated_at),
            blocks: 1,
            bytes: block.range.contents.len(),
            pins: 0,
        }))
    }

    pub(in crate::fixed) fn timing(&self) -> Timing {
        self.ledger.lock().timing
    }

    fn check_guards(&self, records: Records<'_>, block: &CheckedBlock) -> Result<(), Corruption> {
        let found = records.marks().check_block(&block.range, self.aids);
        found.map_err(|damage| block.blame(damage))
    }

    fn check_free(&self, records: Records<'_>, range: Range<Address>) -> Result<(), Corruption> {
        let ledger = self.ledger.lock();
        let mut runs = ledger.expected.runs_in(range);
        let found = runs.try_for_each(|(run, byte)| records.marks().check_freed(run, byte));
        found.map_err(
            |damage| match ledger.freed.range(..=damage.address).next_back() {
                Some((_, block)) if block.range.whole.contains(&damage.address) => {
                    block.blame(damage)
                }
                _ => damage,
            },
        )
    }
}

impl BlockLedger {
    fn find(&self, address: Address) -> Result<CheckedBlock, Corruption> {
        match (self.live.get(&address), self.freed.get(&address)) {
            (Some(block), _) => Ok(block.clone()),
            (None, Some(block)) => Err(block.blame(Corruption::at(Damage::DoubleFree, address))),
            (None, None) => Err(Corruption::at(Damage::ForeignFree, address)),
        }
    }
}

impl CheckedBlock {
    fn blame(&self, damage: Corruption) -> Corruption {
        Corruption {
            type_name: Some(self.type_name),
            allocated_at: Some(self.allocated_at),
            ..damage
        }
    }
}

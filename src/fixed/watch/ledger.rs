//! A ledger of an allocator's blocks, kept outside their bytes, and the checks made against it.
//!
//! Invariants:
//! - Each method is given the [`FixedBytes`] of the allocator that owns this watch.
//! - The ledger expects only bytes of that region that are in no live block and were written.
//! - The guards of a live block lie in the region and were written when it was handed out.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::alloc::Layout;
use core::ops::Range;
use core::panic::Location;
use core::ptr::NonNull;

use bytemuck::Pod;

use super::expected::ExpectedBytes;
use crate::aids::{Aids, Corruption, Damage, FREED_BYTE, GuardedBlock, Leak, LeakReport, Timing};
use crate::clock::Instant;
use crate::error::Error;
use crate::fixed::bytes::{Address, FixedBytes};
use crate::fixed::lock::Lock;
use crate::memory::try_box;

/// The guard after a block, and the least before it.
const GUARD_LEN: usize = 16;

/// When damage becomes a panic.
#[derive(Clone, Copy)]
pub(in crate::fixed) enum Alarm {
    AtOnce,
    /// For an allocator in a lock or a cell, which a panic hook may use. The call ends with sound
    /// records, and its caller [takes](Watch::take_held) the damage, unlocks and panics.
    Held,
}

pub(in crate::fixed) struct Watch {
    aids: Aids,
    alarm: Alarm,
    /// Locked because the two ends of a ring reach it from two threads.
    ledger: Lock<BlockLedger>,
}

impl Clone for Watch {
    fn clone(&self) -> Self {
        let ledger = Lock::new(self.ledger.lock().clone());
        Self { ledger, ..*self }
    }
}

#[derive(Clone, Default)]
struct BlockLedger {
    /// Keyed by the address that the holder sees.
    live: BTreeMap<Address, WatchedBlock>,
    /// Blocks that were freed and whose start has not been used again.
    freed: BTreeMap<Address, WatchedBlock>,
    expected: ExpectedBytes,
    /// The first damage that was found under [`Alarm::Held`].
    held: Option<Corruption>,
    timing: Timing,
}

#[derive(Clone)]
struct WatchedBlock {
    range: GuardedBlock,
    type_name: &'static str,
    allocated_at: &'static Location<'static>,
}

impl Watch {
    /// `None` if no aid that applies here is on.
    pub(in crate::fixed) fn new(aids: Aids, alarm: Alarm) -> Option<Box<Self>> {
        let ledger = Lock::default();
        (aids.scramble(false) != Aids::NONE).then(|| {
            Box::new(Self {
                aids,
                alarm,
                ledger,
            })
        })
    }

    /// For a heap's `build`, which does not abort when the system refuses memory.
    pub(in crate::fixed) fn try_new(aids: Aids) -> Result<Box<Self>, Error> {
        try_box(Self {
            aids,
            alarm: Alarm::Held,
            ledger: Lock::default(),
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

    /// # Safety
    /// `place` returns the start of free bytes that hold the layout it is given, and takes them.
    #[cold]
    #[track_caller]
    pub(in crate::fixed) unsafe fn hand_out(
        &self,
        bytes: &FixedBytes<'_>,
        layout: Layout,
        type_name: &'static str,
        place: impl FnOnce(Layout) -> Option<Address>,
    ) -> Option<NonNull<u8>> {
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
        self.or_alarm(self.check_free(bytes, whole.clone()));

        for (part, byte) in range.fills(self.aids) {
            // SAFETY: `place` just set these bytes aside.
            unsafe { fill(bytes, part, byte) };
        }
        bytes.unpoison(start, layout.size());

        let ledger = &mut *self.ledger.lock();
        ledger.expected.forget(whole.clone());
        (ledger.freed.extract_if(whole.clone(), |_, _| true)).for_each(drop);
        let block = WatchedBlock {
            range,
            type_name,
            allocated_at: Location::caller(),
        };
        ledger.live.insert(start, block);
        // SAFETY: `start` is inside what `place` returned.
        Some(unsafe { bytes.pointer(start) })
    }

    /// The size that the live block at `address` was asked with. It is damage if there is none.
    pub(in crate::fixed) fn size_of(&self, address: Address) -> Option<usize> {
        let found = self.ledger.lock().find(address);
        Some(self.or_alarm(found)?.range.contents.len())
    }

    /// The live block at `address` with its guards.
    #[cold]
    pub(in crate::fixed) fn extent_of(&self, address: Address) -> Option<Range<Address>> {
        Some(self.ledger.lock().live.get(&address)?.range.whole.clone())
    }

    /// # Safety
    /// If a block is live at `address`, its holder is done with it.
    #[cold]
    pub(in crate::fixed) unsafe fn take_back(
        &self,
        bytes: &FixedBytes<'_>,
        address: Address,
    ) -> Option<Address> {
        let found = self.ledger.lock().find(address);
        let block = self.or_alarm(found)?;
        self.or_alarm(self.check_guards(bytes, &block))?;

        let ledger = &mut *self.ledger.lock();
        let whole = block.range.whole.clone();
        if self.aids.fill {
            // SAFETY: the block's holder is done with it.
            unsafe { fill(bytes, whole.clone(), FREED_BYTE) };
            ledger.expected.expect(whole.clone(), |_| FREED_BYTE);
        }
        ledger.live.remove(&address);
        ledger.freed.insert(address, block);
        Some(whole.start)
    }

    /// # Safety
    /// The holders of the blocks in `range` are done with them.
    #[cold]
    pub(in crate::fixed) unsafe fn take_back_all(
        &self,
        bytes: &FixedBytes<'_>,
        range: Range<Address>,
    ) {
        let first = || Some(*self.ledger.lock().live.range(range.clone()).next()?.0);
        // SAFETY: the caller's promise.
        let take_back = |address| unsafe { self.take_back(bytes, address) };
        while first().and_then(take_back).is_some() {}
    }

    /// Notes that the allocator is about to write `record` at `at`.
    #[cold]
    pub(in crate::fixed) fn note_record<T: Pod>(
        &self,
        bytes: &FixedBytes<'_>,
        at: Address,
        record: T,
    ) {
        if self.aids.fill {
            let (range, record) = (at..at + size_of::<T>(), bytemuck::bytes_of(&record));
            self.or_alarm(self.check_free(bytes, range.clone()));
            let expected = &mut self.ledger.lock().expected;
            expected.expect(range, |address| record[address - at]);
        }
    }

    /// The record that the allocator wrote at `at`, even if `found` there has since been damaged.
    #[cold]
    pub(in crate::fixed) fn vouch_for<T: Pod>(
        &self,
        bytes: &FixedBytes<'_>,
        at: Address,
        mut found: T,
    ) -> T {
        let range = at..at + size_of::<T>();
        if self
            .or_alarm(self.check_free(bytes, range.clone()))
            .is_none()
        {
            for (address, byte) in self.ledger.lock().expected.iter(range) {
                bytemuck::bytes_of_mut(&mut found)[address - at] = byte;
            }
        }
        found
    }

    #[cold]
    pub(in crate::fixed) fn take_held(&self) -> Option<Corruption> {
        self.ledger.lock().held.take()
    }

    /// Called with the ledger unlocked, since a panic hook may ask for a report.
    fn or_alarm<T>(&self, outcome: Result<T, Corruption>) -> Option<T> {
        let sound = |damage| match self.alarm {
            Alarm::AtOnce => panic!("{damage}"),
            Alarm::Held => _ = self.ledger.lock().held.get_or_insert(damage),
        };
        outcome.map_err(sound).ok()
    }

    pub(in crate::fixed) fn check(&self, bytes: &FixedBytes<'_>) -> Result<(), Corruption> {
        for block in self.ledger.lock().live.values() {
            self.check_guards(bytes, block)?;
        }
        self.check_free(bytes, bytes.range())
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

    fn check_guards(&self, bytes: &FixedBytes<'_>, block: &WatchedBlock) -> Result<(), Corruption> {
        let search = |mut zone: Range<Address>, byte| {
            // SAFETY: the guards of a live block are in the region and were written.
            zone.find(|&at| unsafe { peek(bytes, at) } != byte)
        };
        let found = block.range.find_damage(self.aids, search);
        found.map_or(
            Ok(()),
            |(damage, address)| Err(block.blame(damage, address)),
        )
    }

    fn check_free(&self, bytes: &FixedBytes<'_>, range: Range<Address>) -> Result<(), Corruption> {
        let ledger = self.ledger.lock();
        let mut expected = ledger.expected.iter(range);
        // SAFETY: the ledger expects only written bytes of the region that are in no live block.
        let damaged = expected.find(|&(at, byte)| unsafe { peek(bytes, at) } != byte);
        let Some((address, _)) = damaged else {
            return Ok(());
        };
        Err(match ledger.freed.range(..=address).next_back() {
            Some((_, block)) if block.range.whole.contains(&address) => {
                block.blame(Damage::WriteAfterFree, address)
            }
            _ => Corruption::at(Damage::WriteAfterFree, address),
        })
    }
}

impl BlockLedger {
    fn find(&self, address: Address) -> Result<WatchedBlock, Corruption> {
        match (self.live.get(&address), self.freed.get(&address)) {
            (Some(block), _) => Ok(block.clone()),
            (None, Some(block)) => Err(block.blame(Damage::DoubleFree, address)),
            (None, None) => Err(Corruption::at(Damage::ForeignFree, address)),
        }
    }
}

impl WatchedBlock {
    fn blame(&self, damage: Damage, address: Address) -> Corruption {
        Corruption {
            type_name: Some(self.type_name),
            allocated_at: Some(self.allocated_at),
            ..Corruption::at(damage, address)
        }
    }
}

/// # Safety
/// `range` is in the region and nobody else uses it.
unsafe fn fill(bytes: &FixedBytes<'_>, range: Range<Address>, byte: u8) {
    let len = range.len();
    // SAFETY: the caller's promise.
    unsafe { bytes.behind_poison(range.start, len, |start| start.write_bytes(byte, len)) }
}

/// # Safety
/// The byte at `address` is in the region, was written, and nobody writes it meanwhile.
unsafe fn peek(bytes: &FixedBytes<'_>, address: Address) -> u8 {
    // SAFETY: the caller's promise.
    unsafe { bytes.behind_poison(address, 1, |byte| byte.read()) }
}
